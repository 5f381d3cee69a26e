package goexe

import (
	"encoding/binary"
	"reflect"
)

// The layout of internal/abi's type descriptors, the same since Go 1.19.
const (
	typeSizeAt, typeKindAt = 0, 23
	// typeElemAt is in a pointer type; the others are in a struct type.
	typeElemAt                = 48
	structPkgAt, structFields = 48, 56
	structTypeSize            = 80

	fieldTypeAt, fieldOffsetAt, fieldSize = 8, 16, 24

	kindMask = 31
)

const (
	maxFields     = 256
	maxStructSize = 1 << 16
	// maxReferences bounds the addresses that are tried in one function.
	maxReferences = 1024
)

// record is a struct type. Its methods record failures in the image, and then return zeros.
type record struct {
	m      *image
	name   string
	fields map[string]field
}

type field struct {
	offset uint32
	kind   reflect.Kind
	typ    uint64
}

func (m *image) kind(typ uint64) reflect.Kind {
	return reflect.Kind(m.bytes(typ+typeKindAt, 1)[0] & kindMask)
}

// name reads an abi.Name: a byte of flags, a length and the text. A long one is given as "".
func (m *image) name(addr uint64) string {
	if !m.has(addr, 3) {
		return ""
	}
	size, n := binary.Uvarint(m.bytes(addr+1, 1))
	if n != 1 || !m.has(addr+2, size) {
		return ""
	}
	return string(m.bytes(addr+2, size))
}

// fieldsOf returns the fields of the struct type at typ, or nil if whatever is there is not a struct
// type whose fields lie in order inside it.
func (m *image) fieldsOf(typ uint64) map[string]field {
	if !m.has(typ, structTypeSize) || m.kind(typ) != reflect.Struct {
		return nil
	}
	size, list, count := m.word(typ+typeSizeAt), m.pointer(typ+structFields), m.word(typ+structFields+8)
	if size > maxStructSize || count > maxFields || count != m.word(typ+structFields+16) || !m.has(list, count*fieldSize) {
		return nil
	}
	fields, end := make(map[string]field, count), uint64(0)
	for at := list; at < list+count*fieldSize; at += fieldSize {
		of, offset := m.pointer(at+fieldTypeAt), m.word(at+fieldOffsetAt)
		if !m.has(of, typeElemAt) || offset < end || offset > size || m.word(of+typeSizeAt) > size-offset {
			return nil
		}
		end = offset + m.word(of+typeSizeAt)
		fields[m.name(m.pointer(at))] = field{uint32(offset), m.kind(of), of}
	}
	return fields
}

// findRecord returns the one struct type among addrs that belongs to pkg and has all the fields. Its
// own name cannot be read without a part of moduledata that moves between versions.
func (m *image) findRecord(addrs []uint64, pkg, name string, fields ...string) record {
	r, found := record{m: m, name: pkg + "." + name}, uint64(0)
	for _, addr := range addrs[:min(len(addrs), maxReferences)] {
		if addr == found || !m.has(addr, structTypeSize) || m.kind(addr) != reflect.Struct || m.name(m.pointer(addr+structPkgAt)) != pkg {
			continue
		}
		candidate := record{fields: m.fieldsOf(addr)}
		if !candidate.has(fields...) {
			continue
		}
		if found != 0 {
			m.fail("two types look like %s", r.name)
			break
		}
		r.fields, found = candidate.fields, addr
	}
	if found == 0 {
		m.fail("no type descriptor for %s", r.name)
	}
	return r
}

func (r record) has(names ...string) bool {
	for _, name := range names {
		if _, ok := r.fields[name]; !ok {
			return false
		}
	}
	return true
}

// offset returns the offset of a field, which has to be of one of the kinds.
func (r record) offset(name string, kinds ...reflect.Kind) uint32 {
	f := r.fields[name]
	for _, kind := range kinds {
		if f.kind == kind {
			return f.offset
		}
	}
	r.m.fail("%s has no field %s of kind %s", r.name, name, kinds[0])
	return 0
}

// inner returns the offset and the type of a field that is a struct.
func (r record) inner(name string) (uint32, record) {
	return r.offset(name, reflect.Struct), record{r.m, r.name + "." + name, r.m.fieldsOf(r.fields[name].typ)}
}

// follow returns the offset of a field that points to a struct, and the type of that struct.
func (r record) follow(name string) (uint32, record) {
	offset := r.offset(name, reflect.Pointer)
	return offset, record{r.m, r.name + "." + name, r.m.fieldsOf(r.m.pointer(r.fields[name].typ + typeElemAt))}
}

// elements returns the offset of a field that is a slice, the size of its elements, and the struct that they are or point to.
func (r record) elements(name string) (offset, size uint32, of record) {
	offset = r.offset(name, reflect.Slice)
	element := r.m.pointer(r.fields[name].typ + typeElemAt)
	size = uint32(r.m.word(element + typeSizeAt))
	if r.m.kind(element) == reflect.Pointer {
		element = r.m.pointer(element + typeElemAt)
	}
	return offset, size, record{r.m, r.name + "." + name, r.m.fieldsOf(element)}
}
