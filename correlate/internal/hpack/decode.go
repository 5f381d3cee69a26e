package hpack

import (
	"bytes"
	"cmp"
	"errors"
	"math"

	xhpack "golang.org/x/net/http2/hpack"

	"github.com/underspan/underspan/correlate/internal/headers"
)

// The first bits of each representation. With none of them, it is a literal that is not indexed.
const (
	indexed     = 0x80
	incremental = 0x40
	sizeUpdate  = 0x20
	huffman     = 0x80
)

var (
	// ErrTruncated is a block that stops inside a field.
	ErrTruncated = errors.New("hpack: the block stops inside a field")
	errIndex     = errors.New("hpack: index 0")
	errInteger   = errors.New("hpack: integer over 32 bits")
)

// Decoder holds scratch memory, and serves any number of tables. The zero value is ready for use.
type Decoder struct {
	rest    []byte
	scratch bytes.Buffer
	// A table does not know whether it serves requests or responses, so it holds what is chosen of either.
	request, response *headers.Choice
}

// Choose says which fields go into Fields.Chosen. Entries that a table has already stay as they were made.
func (d *Decoder) Choose(request, response *headers.Choice) {
	d.request, d.response = request, response
}

// chosen returns the spelling of a name that is chosen, or "".
func (d *Decoder) chosen(name []byte) string {
	if found := cmp.Or(d.request.Find(name), d.response.Find(name)); found != nil {
		return found.Text
	}
	return ""
}

func (d *Decoder) isChosen(e *entry) bool {
	return (d.request != nil || d.response != nil) && d.chosen([]byte(e.spelling)) != ""
}

func (d *Decoder) add(f *Fields, e entry) {
	// The value is missing if the name was not yet chosen when the entry was made.
	f.add(e, (e.value != nil || e.valueLen == 0) && d.isChosen(&e))
}

// Decode sets f from a block, and updates t. After an error f has the fields before it, and t is empty.
func (d *Decoder) Decode(t *Table, block []byte, f *Fields) (err error) {
	*f = Fields{}
	for d.rest = block; len(d.rest) > 0 && err == nil; {
		err = d.next(t, f)
	}
	if d.rest = nil; err != nil {
		t.Forget()
		f.Partial = true
	}
	return err
}

func (d *Decoder) next(t *Table, f *Fields) error {
	switch first := d.rest[0]; {
	case first&indexed != 0:
		index, err := d.integer(7)
		if err != nil {
			return err
		}
		if index == 0 {
			return errIndex
		}
		e := t.at(index)
		d.add(f, e)
		f.miss(&e, t.position-(index-len(static)-1))
		return nil
	case first&incremental != 0:
		e, err := d.literal(t, 6, true)
		if err == nil {
			t.insert(e)
			d.add(f, e)
			f.miss(&e, t.position)
		}
		return err
	case first&sizeUpdate != 0:
		size, err := d.integer(5)
		if err == nil {
			t.resize(size)
		}
		return err
	default:
		e, err := d.literal(t, 4, false)
		if err == nil {
			d.add(f, e)
		}
		return err
	}
}

// literal reads a field. Unless its size is needed, it passes over a value that is not kept.
func (d *Decoder) literal(t *Table, prefix uint, sized bool) (e entry, err error) {
	index, err := d.integer(prefix)
	if err != nil {
		return e, err
	}
	if index > 0 {
		e = t.at(index)
	} else {
		name, err := d.text(true)
		if err != nil {
			return e, err
		}
		e = d.named(name)
	}
	chosen := d.isChosen(&e)
	value, err := d.text(sized || chosen || e.name < other)
	if e.setValue(value, chosen); sized {
		e.setHash(value)
	}
	return e, err
}

// named returns an entry that has no value yet.
func (d *Decoder) named(name []byte) entry {
	return entry{name: nameOf(name), nameLen: uint16(min(len(name), math.MaxUint16)), spelling: d.chosen(name)}
}

// text reads a string, which is valid until the next call.
func (d *Decoder) text(wanted bool) ([]byte, error) {
	start := d.rest
	n, err := d.integer(7)
	if err != nil {
		return nil, err
	}
	if n > len(d.rest) {
		return nil, ErrTruncated
	}
	text := d.rest[:n]
	d.rest = d.rest[n:]
	if !wanted {
		return nil, nil
	}
	if start[0]&huffman == 0 {
		return text, nil
	}
	d.scratch.Reset()
	_, err = xhpack.HuffmanDecode(&d.scratch, text)
	return d.scratch.Bytes(), err
}

// integer reads a number that starts in the low bits of the next byte.
func (d *Decoder) integer(prefix uint) (int, error) {
	if len(d.rest) == 0 {
		return 0, ErrTruncated
	}
	full := 1<<prefix - 1
	n := int(d.rest[0]) & full
	if d.rest = d.rest[1:]; n < full {
		return n, nil
	}
	for i, b := range d.rest {
		// Zeros may pad a number, within reason.
		if n += int(b&0x7f) << (7 * i); n > math.MaxUint32 || i > 7 {
			return 0, errInteger
		}
		if b&0x80 == 0 {
			d.rest = d.rest[i+1:]
			return n, nil
		}
	}
	return 0, ErrTruncated
}
