package pyheap

import (
	"slices"

	"github.com/underspan/underspan/agent/internal/proc"
)

// From 3.13 the values of an instance's attributes have a header, whose bytes give their room and say if they count.
const valuesHeader, valuesRoom, valuesValid = 8, 0, 3

// Dict returns the entries whose keys are strs, if it is a dict.
func (o Object) Dict() map[string]Object {
	const keysAt, valuesAt = 32, 40
	if o.class().flags&isDict == 0 {
		return nil
	}
	return o.heap.entries(o.field(keysAt), o.field(valuesAt))
}

// Vars returns the attributes of an instance or a module.
func (o Object) Vars() map[string]Object {
	c, h := o.class(), o.heap
	if c.at == 0 {
		return nil
	}
	if h.minor < 11 || c.flags&managedDict == 0 {
		offset := h.word(c.at + dictOffsetAt)
		if int64(offset) <= 0 {
			return nil
		}
		return h.object(o.field(offset)).Dict()
	}

	// Until it needs a dict it has only the values, whose keys are its class's.
	dict, values, keysAt := h.word(o.at-24), uint64(0), uint64(880)
	switch {
	case h.minor == 11:
		values, keysAt = h.word(o.at-32), 872
	case h.minor == 12 && dict&1 != 0:
		values = dict + 1
	case h.minor > 12 && c.flags&inlineValues != 0:
		if inline := o.at + h.word(c.at+basicSizeAt); h.read(inline, valuesHeader)[valuesValid] != 0 {
			values = inline
		}
	}
	if values == 0 {
		return h.object(dict).Dict()
	}
	return h.entries(h.word(c.at+keysAt), values)
}

// entries reads a table of keys. Unless values is 0, it is shared, and they are there.
func (h *Heap) entries(keys, values uint64) map[string]Object {
	start, count, stride := h.layoutOfKeys(keys)
	if values != 0 && h.minor > 12 {
		count, values = min(count, int(h.read(values, valuesHeader)[valuesRoom])), values+valuesHeader
	}
	var apart []byte
	if values != 0 {
		apart = h.read(values, count*proc.WordSize)
	}
	all := map[string]Object{}
	for i, entry := range slices.Collect(slices.Chunk(h.read(start, count*stride), stride)) {
		last := stride/proc.WordSize - 1
		key, value := proc.Word(entry, last-1), proc.Word(entry, last)
		if values != 0 {
			value = proc.Word(apart, i)
		}
		if value == 0 {
			continue
		}
		if name, ok := h.name(key); ok {
			all[name] = Object{h, value}
		}
	}
	return all
}

// name returns the text of a key. Instances of one class have the same ones, so they are remembered.
func (h *Heap) name(key uint64) (name string, ok bool) {
	if name, ok = h.names[key]; !ok {
		if name, ok = h.object(key).Str(); ok && len(h.names) < maxItems {
			h.names[key] = name
		}
	}
	return name, ok
}

// layoutOfKeys says where the entries of a table begin, which is after its index. Each ends with a key and a value.
func (h *Heap) layoutOfKeys(keys uint64) (start uint64, count, stride int) {
	const withHash, withoutHash = 3 * proc.WordSize, 2 * proc.WordSize
	head := h.read(keys, 5*proc.WordSize)
	if h.minor >= 11 {
		const indexShiftAt, kindAt, indexAt = 9, 10, 32
		if stride = withoutHash; head[kindAt] == 0 {
			stride = withHash
		}
		return keys + indexAt + 1<<head[indexShiftAt], h.count(proc.Word(head, 3)), stride
	}
	const indexAt = 40
	index := proc.Word(head, 1)
	if index > 0xff {
		index *= 2 // With no more than maxItems, two bytes are enough for each.
	}
	return keys + indexAt + index, h.count(proc.Word(head, 4)), withHash
}
