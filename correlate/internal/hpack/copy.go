package hpack

import (
	"encoding/binary"
	"math"
	"slices"
	"unsafe"
)

// Copy is a dynamic table as a program has held it at some moment.
type Copy struct {
	// entries has the oldest first.
	entries []entry
	limit   int
}

// list reads fields that each have the lengths of the name and the value in two bytes, and then those. It stops at a
// field that is cut.
func (d *Decoder) list(data []byte) (entries []entry) {
	for len(data) >= 4 {
		nameEnd := 4 + int(binary.LittleEndian.Uint16(data))
		end := nameEnd + int(binary.LittleEndian.Uint16(data[2:]))
		if end > len(data) {
			break
		}
		e := d.named(data[4:nameEnd])
		e.setValue(data[nameEnd:end], d.isChosen(&e))
		e.setHash(data[nameEnd:end])
		entries, data = append(entries, e), data[end:]
	}
	return entries
}

// ReadCopy reads the listed entries of a table of a given capacity.
func (d *Decoder) ReadCopy(listed []byte, limit int) *Copy {
	return &Copy{entries: d.list(listed), limit: min(limit, math.MaxUint16)}
}

// ReadFields reads fields that a program has listed.
func (d *Decoder) ReadFields(listed []byte) (f Fields) {
	for _, e := range d.list(listed) {
		f.add(e, false)
	}
	return f
}

// Bytes returns about the memory that c holds.
func (c *Copy) Bytes() (n int) {
	for i := range c.entries {
		n += int(unsafe.Sizeof(entry{})) + cap(c.entries[i].value)
	}
	return n
}

// Restore gives t the older entries that it has missed. The copy must have been made when the sender's table stood
// where t did at one of the Positions from first to last. That is found by the entries that both have. If it is not
// certain t stays as it is, and if there is none t has been wrong, and is emptied.
func (t *Table) Restore(c *Copy, first, last int) {
	if first < t.position-t.len || last > t.position || first > last {
		return
	}
	at, matches := 0, 0
	for position := first; position <= last; position++ {
		if t.agrees(c, t.position-position) {
			at, matches = position, matches+1
		}
	}
	if matches == 0 {
		t.Forget()
	}
	if matches != 1 {
		return
	}
	entries := slices.Clone(c.entries)
	for age := t.position - at - 1; age >= 0; age-- {
		entries = append(entries, *t.slot(age))
	}
	restored := Table{limit: c.limit, stated: true}
	if t.stated {
		restored.limit = t.limit
	}
	for _, e := range entries {
		restored.insert(e)
	}
	restored.position = t.position
	*t = restored
}

// agrees reports whether the copy's newest entry can be the one that has a given age in t.
func (t *Table) agrees(c *Copy, age int) bool {
	for i := len(c.entries) - 1; i >= 0 && age < t.len; i, age = i-1, age+1 {
		held, copied := t.slot(age), &c.entries[i]
		if held.hash != copied.hash || held.valueLen != copied.valueLen ||
			held.name != unseen && (held.name != copied.name || held.nameLen != copied.nameLen) {
			return false
		}
	}
	return true
}

// Complete adds to f what t has been given since it was used to decode f.
func (d *Decoder) Complete(t *Table, f *Fields) {
	f.missing = slices.DeleteFunc(f.missing, func(position int) bool {
		age := t.position - position
		if age < 0 || age >= t.len || t.slot(age).name == unseen {
			return false
		}
		d.add(f, *t.slot(age))
		return true
	})
}
