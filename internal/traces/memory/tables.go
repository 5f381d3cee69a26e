package memory

import (
	"math"

	"github.com/underspan/underspan/internal/span"
)

const (
	// maxName is the length in bytes past which the name of a route or a service is cut, and a key gets no number.
	maxName = 256
	maxKeys = 512
	// inlineKey stands before a key that is written out.
	inlineKey = 0
	// noSource is the source of a span whose resource found no room. Its record holds the service's name and namespace.
	noSource = 0
)

// keys numbers the keys of attributes, which would otherwise be half of each record.
type keys struct {
	names   [maxKeys]string
	numbers map[string]uint16
	// follower guesses a key from the one before it, which spares nearly all of them the hashing. It has two guesses each.
	follower [maxKeys][2]uint16
	cached   span.Memo[encodedAttrs]
}

type encodedAttrs struct {
	bytes []byte
	// last is the number of the last key.
	last uint16
}

// number takes that of the key before this one, or inlineKey for the first.
func (k *keys) number(key string, before uint16) uint16 {
	if len(key) == 0 || len(key) > maxName {
		return inlineKey
	}
	slot := &k.follower[before%maxKeys]
	if k.names[slot[0]%maxKeys] == key {
		return slot[0]
	}
	if k.names[slot[1]%maxKeys] == key {
		return slot[1]
	}
	number, ok := k.numbers[key]
	if !ok && len(k.numbers) < maxKeys-1 {
		if k.numbers == nil {
			k.numbers = map[string]uint16{}
		}
		number = uint16(len(k.numbers) + 1)
		k.names[number], k.numbers[key] = key, number
	}
	slot[0], slot[1] = number, slot[0]
	return number
}

// sources numbers the resources that records refer to, and bounds the memory that they keep alive.
type sources struct {
	list    []source
	numbers map[*span.Resource]uint16
	free    []uint16
	last    uint16
	room    int
}

type source struct {
	resource      *span.Resource
	service       service
	records, size int
}

func newSources(room int) sources {
	return sources{list: make([]source, 1), numbers: map[*span.Resource]uint16{}, room: room}
}

func (t *sources) acquire(r *span.Resource) uint16 {
	if t.list[t.last].resource != r {
		var ok bool
		if t.last, ok = t.numbers[r]; !ok && r != nil {
			t.last = t.add(r)
		}
	}
	t.list[t.last].records++
	return t.last
}

func (t *sources) add(r *span.Resource) uint16 {
	const perResource, perAttr = 224, 48
	size := perResource + len(r.Service)
	for i := range r.Attrs {
		size += perAttr + len(r.Attrs[i].Str)
	}
	if size > t.room || len(t.numbers) == math.MaxUint16 {
		return noSource
	}
	number := uint16(len(t.list))
	if last := len(t.free) - 1; last >= 0 {
		number, t.free = t.free[last], t.free[:last]
	} else {
		t.list = append(t.list, source{})
	}
	t.list[number], t.numbers[r], t.room = source{resource: r, service: serviceOf(r), size: size}, number, t.room-size
	return number
}

func (t *sources) release(number uint16) {
	s := &t.list[number]
	if s.records--; s.records == 0 && number != noSource {
		delete(t.numbers, s.resource)
		t.free, t.room, t.last = append(t.free, number), t.room+s.size, noSource
		*s = source{}
	}
}

// names makes one string of each name that is read many times.
type names map[string]string

func (n names) of(b []byte) string {
	s, ok := n[string(b)]
	if !ok {
		s = string(b)
		n[s] = s
	}
	return s
}
