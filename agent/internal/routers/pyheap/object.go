package pyheap

import (
	"encoding/binary"
	"slices"
	"strings"

	"github.com/underspan/underspan/agent/internal/proc"
)

// Object is a Python object. The zero value is one that is missing, and so is all that is read from that.
type Object struct {
	heap *Heap
	at   uint64
}

func (h *Heap) object(at uint64) Object {
	if at == 0 {
		return Object{}
	}
	return Object{h, at}
}

func (o Object) field(offset uint64) uint64 { return o.heap.word(o.at + offset) }

func (o Object) class() *class {
	if o.Missing() {
		return new(class)
	}
	return o.heap.class(o.field(typeAt))
}

// Missing reports whether it is the zero value.
func (o Object) Missing() bool { return o.at == 0 }

// Type returns the name of its type, such as "NoneType" or "re.Pattern".
func (o Object) Type() string { return o.class().name }

// Is reports whether it is an instance of a class whose module's name starts with prefix.
func (o Object) Is(prefix, name string) bool {
	return slices.ContainsFunc(o.heap.ancestors(o.class()), func(c *class) bool {
		return c.name == name && strings.HasPrefix(o.heap.module(c), prefix)
	})
}

// Definer returns the module of the class from which it has a method, or "".
func (o Object) Definer(method string) string {
	if c := o.heap.definer(o.class(), method); c != nil {
		return o.heap.module(c)
	}
	return ""
}

func (h *Heap) attributes(c *class) map[string]Object {
	if c.attributes == nil {
		c.attributes = h.object(h.word(c.at + dictAt)).Dict()
	}
	return c.attributes
}

func (h *Heap) module(c *class) string {
	name, _ := h.attributes(c)["__module__"].Str()
	return name
}

func (h *Heap) definer(c *class, name string) *class {
	for _, ancestor := range h.ancestors(c) {
		if !h.attributes(ancestor)[name].Missing() {
			return ancestor
		}
	}
	return nil
}

// Attr returns an attribute of its own, or else its class's. No property is evaluated.
func (o Object) Attr(name string) Object {
	if own := o.Vars()[name]; !own.Missing() {
		return own
	}
	if c := o.heap.definer(o.class(), name); c != nil {
		return c.attributes[name]
	}
	return Object{}
}

// True reports whether it is True.
func (o Object) True() bool {
	const digitAt = 24
	return o.Type() == "bool" && uint32(o.field(digitAt)) != 0
}

// Str returns its text, if it is a str.
func (o Object) Str() (text string, ok bool) {
	const stateAt, compact, ascii = 32, 1 << 5, 1 << 6
	if o.class().flags&isStr == 0 {
		return "", false
	}
	length, state := o.field(sizeAt), o.field(stateAt)
	width, start := int(state>>2&7), uint64(40)
	if state&compact == 0 || length > maxText || width == 0 || width > 4 {
		return "", false
	}
	switch old := o.heap.minor < 12; {
	case state&ascii != 0 && old:
		start = 48
	case old:
		start = 72
	case state&ascii == 0:
		start = 56
	}
	var decoded strings.Builder
	for unit := range slices.Chunk(o.heap.read(o.at+start, int(length)*width), width) {
		var character [4]byte
		copy(character[:], unit)
		decoded.WriteRune(rune(binary.LittleEndian.Uint32(character[:])))
	}
	return decoded.String(), true
}

// Source returns the text of a compiled regular expression.
func (o Object) Source() (text string, ok bool) {
	const patternAt = 48
	if o.Type() != "re.Pattern" {
		return "", false
	}
	return o.heap.object(o.field(patternAt)).Str()
}

// Items returns what it holds, if it is a list, a tuple or a set.
func (o Object) Items() (items []Object, ok bool) {
	const listItemsAt, setMaskAt, setTableAt, deleted = 24, 32, 40, 1<<64 - 1
	var start, count uint64
	stride := proc.WordSize
	switch c := o.class(); {
	case c.flags&isList != 0:
		start, count = o.field(listItemsAt), o.field(sizeAt)
	case c.name == "tuple" && c.flags&isTuple != 0:
		start, count = o.at+o.heap.word(c.at+basicSizeAt), o.field(sizeAt)
	case c.name == "set" || c.name == "frozenset":
		start, count, stride = o.field(setTableAt), o.field(setMaskAt)+1, 2*proc.WordSize
	default:
		return nil, false
	}
	for entry := range slices.Chunk(o.heap.read(start, o.heap.count(count)*stride), stride) {
		// A set has a hash after each item.
		if item := proc.Word(entry, 0); item != 0 && proc.Word(entry, stride/proc.WordSize-1) != deleted {
			items = append(items, Object{o.heap, item})
		}
	}
	return items, true
}
