// Package pyheap reads the objects of a running CPython, 3.9 to 3.14, from outside. They may change or be freed at any
// time, and the process may be hostile.
package pyheap

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/underspan/underspan/agent/internal/proc"
)

// maxItems bounds a container, maxText the characters of a str, and maxClasses the types that are looked at.
const maxItems, maxText, maxClasses = 1 << 14, 1 << 12, 1 << 16

// Offsets in any object, and in a type.
const (
	typeAt, sizeAt = 8, 16

	nameAt, basicSizeAt, flagsAt, dictAt, dictOffsetAt, mroAt = 24, 32, 168, 264, 288, 344
)

// Bits of a type's flags.
const (
	inlineValues, managedDict, heapType = 1 << 2, 1 << 4, 1 << 9

	isList, isTuple, isStr, isDict, isType = 1 << 25, 1 << 26, 1 << 28, 1 << 29, 1 << 31
)

// minors tells the minor version by the size of a class. Versions that are read alike share the oldest one's number.
var minors = map[uint64]int{880: 9, 888: 9, 904: 11, 920: 12, 928: 13, 936: 13, 944: 13}

var errUnreadable = errors.New("an object could not be read")

// Heap is that of one process.
type Heap struct {
	memory  *proc.Memory
	minor   int
	classes map[uint64]*class
	names   map[uint64]string
	// Err is the first failure since Find. Nothing that has been read counts unless it is nil.
	Err error
}

// class is a type. Its zero value stands for what is none.
type class struct {
	at, flags uint64
	name      string
	// These are read when they are first needed.
	mro        []*class
	attributes map[string]Object
}

// New returns the heap in some memory.
func New(memory *proc.Memory) *Heap {
	return &Heap{memory: memory, classes: map[uint64]*class{}, names: map[uint64]string{}}
}

func (h *Heap) fail(err error) {
	if h.Err == nil {
		h.Err = err
	}
}

// read returns zeros if it fails.
func (h *Heap) read(address uint64, size int) []byte {
	if size == 0 {
		return nil
	}
	data := h.memory.Read(address, size)
	if data == nil {
		h.fail(errUnreadable)
		return make([]byte, size)
	}
	return data
}

func (h *Heap) word(address uint64) uint64 { return proc.Word(h.read(address, proc.WordSize), 0) }

// count returns a number of items, or 0 if they are too many.
func (h *Heap) count(n uint64) int {
	if n > maxItems {
		h.fail(fmt.Errorf("a container has more than %d items", maxItems))
		return 0
	}
	return int(n)
}

func (h *Heap) class(at uint64) *class {
	c := h.classes[at]
	if c != nil {
		return c
	}
	c = new(class)
	if len(h.classes) == maxClasses {
		h.fail(fmt.Errorf("there are more than %d types", maxClasses))
		return c
	}
	h.classes[at] = c
	head := h.memory.Read(at, flagsAt+proc.WordSize)
	if head == nil {
		return c
	}
	flags := h.memory.Read(proc.Word(head, typeAt/proc.WordSize)+flagsAt, proc.WordSize)
	if flags == nil || proc.Word(flags, 0)&isType == 0 {
		return c
	}
	const maxName = 32
	name, _, _ := bytes.Cut(h.memory.Read(proc.Word(head, nameAt/proc.WordSize), maxName), []byte{0})
	c.at, c.flags, c.name = at, proc.Word(head, flagsAt/proc.WordSize), string(name)
	return c
}

// ancestors returns a class and those that it derives from, in the order in which they are searched for attributes.
// Those that are built in are left out.
func (h *Heap) ancestors(c *class) []*class {
	if c.mro != nil || c.flags&heapType == 0 {
		return c.mro
	}
	c.mro = []*class{}
	if h.minor == 0 {
		h.minor = minors[h.word(h.word(c.at+typeAt)+basicSizeAt)]
	}
	const maxAncestors = 64
	mro := h.word(c.at + mroAt)
	// From 3.14 a tuple has its hash before its items, which its type tells.
	items := h.read(mro+h.word(h.word(mro+typeAt)+basicSizeAt), proc.WordSize*int(min(h.word(mro+sizeAt), maxAncestors)))
	for item := range slices.Chunk(items, proc.WordSize) {
		if ancestor := h.class(proc.Word(item, 0)); ancestor.flags&heapType != 0 {
			c.mro = append(c.mro, ancestor)
		}
	}
	return c.mro
}

// Find returns the live instances of the classes that have one of the names, or that derive from such a one.
func (h *Heap) Find(names ...string) (found []Object) {
	const headerSize, maxReferences, maxFound, gcFlags = 2 * proc.WordSize, 1 << 16, 1 << 12, 3
	isWanted := func(c *class) bool { return slices.Contains(names, c.name) }
	// The collector links each to the next and the previous, in the two words before its count of references and its type.
	h.memory.Scan(func(header uint64, record []byte) {
		if header%headerSize != 0 || proc.Word(record, 2)-1 >= maxReferences {
			return
		}
		next, typ := proc.Word(record, 0)&^gcFlags, proc.Word(record, 3)
		if !proc.IsPointer(next) || next%headerSize != 0 || !proc.IsPointer(typ) || typ%headerSize != 0 {
			return
		}
		if slices.ContainsFunc(h.ancestors(h.class(typ)), isWanted) && h.word(next+proc.WordSize)&^gcFlags == header && len(found) < maxFound {
			found = append(found, Object{h, header + headerSize})
		}
	})
	if h.Err = nil; found != nil && h.minor == 0 {
		h.Err = errors.New("the version of CPython is not known")
	}
	return found
}
