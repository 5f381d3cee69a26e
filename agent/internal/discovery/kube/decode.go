package kube

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// maxObject is more than the API server stores for one.
const maxObject = 8 << 20

var errTooLarge = fmt.Errorf("an object is larger than %d MiB", maxObject>>20)

type apiMeta struct{ Name, Namespace, UID, ResourceVersion string }

// entry is what is kept of an object, with its key in the store.
type entry[T any] struct {
	key, version string
	value        T
}

// trimmer is the part of an API type that is read.
type trimmer[T any] interface{ trim() entry[T] }

// decoder reads a response one object at a time, so that no list is ever in memory whole.
type decoder[T any] struct {
	body  io.Reader
	json  *json.Decoder
	blank func() trimmer[T]
	// read counts the bytes of the body.
	read int64
	// broken is set if the body itself has failed, and not what it held.
	broken bool
}

func newDecoder[T any](body io.Reader, blank func() trimmer[T]) *decoder[T] {
	d := &decoder[T]{body: body, blank: blank}
	d.json = json.NewDecoder(d)
	return d
}

// Read is for d.json.
func (d *decoder[T]) Read(p []byte) (int, error) {
	room := maxObject - (d.read - d.json.InputOffset())
	if room <= 0 {
		return 0, errTooLarge
	}
	n, err := d.body.Read(p[:min(int64(len(p)), room)])
	d.read += int64(n)
	d.broken = err != nil && !errors.Is(err, io.EOF)
	return n, err
}

// list fails for a body that is cut short, or that has more than limit items.
func (d *decoder[T]) list(limit int) (items []entry[T], version string, err error) {
	var meta apiMeta
	err = d.each('{', func() error {
		switch key, err := d.json.Token(); {
		case err != nil:
			return err
		case key == "metadata":
			return d.json.Decode(&meta)
		case key != "items":
			return d.json.Decode(new(json.RawMessage))
		}
		return d.each('[', func() error {
			if len(items) >= limit {
				return fmt.Errorf("there are more than %d", limit)
			}
			item := d.blank()
			err := d.json.Decode(item)
			items = append(items, item.trim())
			return err
		})
	})
	if err == nil && meta.ResourceVersion == "" {
		err = errors.New("the answer is no Kubernetes list")
	}
	return items, meta.ResourceVersion, err
}

// each calls read for each member of the object or array that comes next, which may be null.
func (d *decoder[T]) each(open json.Delim, read func() error) error {
	token, err := d.json.Token()
	if err != nil || token == nil {
		return err
	}
	if token != open {
		return fmt.Errorf("expected %v in the answer", open)
	}
	for d.json.More() {
		if err := read(); err != nil {
			return err
		}
	}
	_, err = d.json.Token()
	return err
}

// The types of a watch's events.
const (
	added, modified, deleted = "ADDED", "MODIFIED", "DELETED"
	bookmark, failed         = "BOOKMARK", "ERROR"
)

// event reads the next one of a watch. One that reports an error is returned as a *refusal.
func (d *decoder[T]) event() (kind string, object entry[T], err error) {
	var e struct {
		Type   string
		Object json.RawMessage
	}
	if err := d.json.Decode(&e); err != nil {
		return "", object, err
	}
	switch e.Type {
	case failed:
		r := &refusal{}
		return "", object, cmp.Or[error](json.Unmarshal(e.Object, r), r)
	case added, modified, deleted, bookmark:
		item := d.blank()
		err := json.Unmarshal(e.Object, item)
		return e.Type, item.trim(), err
	}
	return "", object, fmt.Errorf("a watch event has the type %.20q", e.Type)
}
