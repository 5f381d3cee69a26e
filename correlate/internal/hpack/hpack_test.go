package hpack

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	xhpack "golang.org/x/net/http2/hpack"
)

const secret = "s3cret"

type encoder struct {
	*xhpack.Encoder
	out bytes.Buffer
}

func newEncoder() *encoder {
	e := &encoder{}
	e.Encoder = xhpack.NewEncoder(&e.out)
	e.SetMaxDynamicTableSizeLimit(1 << 20)
	return e
}

func (e *encoder) block(fields ...xhpack.HeaderField) []byte {
	e.out.Reset()
	for _, f := range fields {
		if err := e.WriteField(f); err != nil {
			panic(err)
		}
	}
	return bytes.Clone(e.out.Bytes())
}

func field(name, value string) xhpack.HeaderField {
	return xhpack.HeaderField{Name: name, Value: value}
}

// randomFields has each name at most once, and values that often recur.
func randomFields(r *rand.Rand) (fields []xhpack.HeaderField) {
	names := append([]string{"authorization", "cookie", "grpc-message", "x-token"}, spellings[:]...)
	for _, i := range r.Perm(len(names))[:r.IntN(9)] {
		value := fmt.Sprint(names[i], r.IntN(4), strings.Repeat([]string{"a", "\xff"}[r.IntN(2)], r.IntN(3)*r.IntN(3)*50))
		if i < 4 {
			value += secret
		}
		fields = append(fields, xhpack.HeaderField{Name: names[i], Value: value, Sensitive: r.IntN(8) == 0})
	}
	return fields
}

func expected(fields []xhpack.HeaderField) (want Fields) {
	for _, f := range slices.Backward(fields) {
		if i := slices.Index(spellings[:], f.Name); i >= 0 && f.Value != "" {
			want.Values[i] = []byte(f.Value[:min(len(f.Value), MaxValue)])
		}
	}
	return want
}

func checkTable(t *testing.T, table *Table) {
	t.Helper()
	var size, held int
	for _, e := range table.ring {
		held += cap(e.value)
		if e.name >= other && e.value != nil {
			t.Fatalf("the table keeps %q", e.value)
		}
	}
	for age := range table.len {
		size += table.slot(age).size()
	}
	if size != table.size || held != table.held || size > MaxSize || len(table.ring) > MaxSize/overhead {
		t.Fatalf("size %d counted as %d, %d bytes as %d, in %d slots", size, table.size, held, table.held, len(table.ring))
	}
}

// Even seeds see every block and must know every field. Odd ones join late and miss blocks.
func TestFieldsAreRightOrUnknown(t *testing.T) {
	var partial, recovered int
	for seed := range uint64(60) {
		r, enc, lossy := rand.New(rand.NewPCG(seed, 1)), newEncoder(), seed%2 == 1
		var d Decoder
		var table Table
		for n := range 200 {
			if r.IntN(30) == 0 {
				enc.SetMaxDynamicTableSize([]uint32{0, 100, 700, initialSize, MaxSize}[r.IntN(5)])
			}
			fields := randomFields(r)
			block, want := enc.block(fields...), expected(fields)
			if lossy && n < 20 {
				continue
			}
			if lossy && r.IntN(40) == 0 {
				table.Forget()
				continue
			}
			var got Fields
			if err := d.Decode(&table, block, &got); err != nil || got.Partial && !lossy {
				t.Fatalf("seed %d, block %d: %v, partial %v", seed, n, err, got.Partial)
			}
			clear(block)
			for i, value := range got.Values {
				if !bytes.Equal(value, want.Values[i]) && (value != nil || !got.Partial) {
					t.Fatalf("seed %d, block %d: %s is %q, want %q", seed, n, spellings[i], value, want.Values[i])
				}
			}
			checkTable(t, &table)
			if slices.ContainsFunc(table.ring, func(e entry) bool { return bytes.Contains(e.value, []byte(secret)) }) {
				t.Fatalf("seed %d, block %d: the table keeps a secret", seed, n)
			}
			if got.Partial {
				partial++
			} else if lossy {
				recovered++
			}
		}
	}
	if partial == 0 || recovered == 0 {
		t.Errorf("%d blocks were partial and %d whole after a loss; want both", partial, recovered)
	}
}

func TestJoiningLateFollowsALargeTable(t *testing.T) {
	enc := newEncoder()
	enc.SetMaxDynamicTableSize(MaxSize)
	enc.block(field(":authority", "old"), field("grpc-status", "0"))
	var d Decoder
	var table Table
	var got Fields
	for range 2 {
		for n := range 500 {
			path := field(":path", fmt.Sprint("/", n))
			// The name of the status is in an unseen entry, and so stays unknown in the entry made of it.
			err := d.Decode(&table, enc.block(field(":authority", "old"), field("grpc-status", "5"), path), &got)
			want := expected([]xhpack.HeaderField{path})
			if want.Partial, want.missing = true, got.missing; err != nil || !reflect.DeepEqual(got, want) {
				t.Fatalf("block %d: got %q, %v", n, got.Values, err)
			}
		}
	}
}

func TestTableLargerThanIsFollowed(t *testing.T) {
	enc := newEncoder()
	enc.SetMaxDynamicTableSize(1 << 20)
	var d Decoder
	var table Table
	var got Fields
	read := func(n int) string {
		if err := d.Decode(&table, enc.block(field(":path", fmt.Sprint("/", n))), &got); err != nil {
			t.Fatal(err)
		}
		return string(got.Values[Path])
	}
	for n := range 3000 {
		read(n)
	}
	if old, recent := read(0), read(2000); old != "" || recent != "/2000" {
		t.Errorf("got %q and %q", old, recent)
	}
	checkTable(t, &table)
}

func TestMalformedBlocksEmptyTheTable(t *testing.T) {
	for block, want := range map[string]error{
		"\x80": errIndex, "\xff": ErrTruncated, "\x44": ErrTruncated, "\x44\x05/a": ErrTruncated, "\x40\x7f\xff\xff\xff\x07": ErrTruncated,
		"\xff\xff\xff\xff\xff\x7f": errInteger, "\x3f" + strings.Repeat("\x80", 20): errInteger, "\x44\x81\xff": xhpack.ErrInvalidHuffman,
	} {
		var table Table
		var got Fields
		err := new(Decoder).Decode(&table, []byte("\x44\x02/a"+block), &got)
		if !errors.Is(err, want) || !got.Partial || table.Bytes() != 0 {
			t.Errorf("%q: got %v and %d bytes, want %v", block, err, table.Bytes(), want)
		}
	}
}

// FuzzDecode requires the same fields as x/net finds, for as long as it accepts the blocks.
func FuzzDecode(f *testing.F) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 8 {
		enc := newEncoder()
		f.Add(enc.block(randomFields(r)...), enc.block(randomFields(r)...))
	}
	f.Add([]byte("\x44\x02/a"), []byte("\x3f\x21\xbe"))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		var d Decoder
		var table Table
		reference, valid := xhpack.NewDecoder(initialSize, nil), true
		reference.SetAllowedMaxDynamicTableSize(MaxSize)
		for _, block := range [][]byte{first, second, second} {
			var got Fields
			err := d.Decode(&table, block, &got)
			checkTable(t, &table)
			fields, refused := reference.DecodeFull(block)
			if valid = valid && refused == nil; valid && (err != nil || !reflect.DeepEqual(got, expected(fields))) {
				t.Fatalf("got %q, %v; want %v", got.Values, err, fields)
			}
		}
	})
}
