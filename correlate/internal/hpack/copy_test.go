package hpack

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"reflect"
	"testing"

	xhpack "golang.org/x/net/http2/hpack"
)

// listTable lists the dynamic table of a decoder, oldest entry first.
func listTable(d *xhpack.Decoder) (listed []byte) {
	for index := len(static) + 1; index < 127; index++ {
		fields, err := d.DecodeFull([]byte{indexed | byte(index)})
		if err != nil {
			break
		}
		f := fields[0]
		entry := binary.LittleEndian.AppendUint16(binary.LittleEndian.AppendUint16(nil, uint16(len(f.Name))), uint16(len(f.Value)))
		listed = append(append(entry, f.Name+f.Value...), listed...)
	}
	return listed
}

// A copy is made at some block, and is known only to lie within a range. Every later field must be right or unknown.
func TestRestoredTablesAreNeverWrong(t *testing.T) {
	const size, rounds = 1024, 400
	restored := 0
	for seed := range uint64(rounds) {
		random := rand.New(rand.NewPCG(seed, 1))
		var wire bytes.Buffer
		var d Decoder
		var table Table
		encoder := xhpack.NewEncoder(&wire)
		encoder.SetMaxDynamicTableSize(size)
		var all [][]byte
		joins, variety := 20+random.IntN(20), 2+random.IntN(30)
		first := joins + random.IntN(3)
		copied := first + random.IntN(4)
		last := copied + random.IntN(4)
		var listed []byte
		var from int
		for n := range last + 30 {
			if n == first {
				from = table.Position()
			}
			if n == copied {
				program := xhpack.NewDecoder(initialSize, nil)
				for _, block := range all {
					if _, err := program.DecodeFull(block); err != nil {
						t.Fatal(err)
					}
				}
				listed = listTable(program)
			}
			if n == last {
				table.Restore(d.ReadCopy(listed, size), from, table.Position())
			}
			fields := []xhpack.HeaderField{field("content-type", "application/grpc"), field("grpc-status", fmt.Sprint(random.IntN(variety))),
				field("grpc-message", fmt.Sprint(random.IntN(variety)))}
			for _, f := range fields {
				if err := encoder.WriteField(f); err != nil {
					t.Fatal(err)
				}
			}
			if all = append(all, bytes.Clone(wire.Next(wire.Len()))); n < joins {
				continue
			}
			var got Fields
			if err := d.Decode(&table, all[n], &got); err != nil {
				t.Fatal(err)
			}
			want := expected(fields)
			for name, value := range got.Values {
				if (value != nil || !got.Partial) && !bytes.Equal(value, want.Values[name]) {
					t.Fatalf("seed %d, block %d: got %q, want %q", seed, n, got.Values, want.Values)
				}
			}
			if n == last && !got.Partial {
				restored++
			}
		}
	}
	if restored < rounds/2 {
		t.Errorf("only %d tables of %d were restored", restored, rounds)
	}
}

func TestACopyThatContradictsATableEmptiesIt(t *testing.T) {
	var d Decoder
	var table Table
	var got Fields
	if err := d.Decode(&table, newEncoder().block(field("grpc-status", "0")), &got); err != nil {
		t.Fatal(err)
	}
	table.Restore(d.ReadCopy([]byte("\x0b\x00\x01\x00grpc-status5"), initialSize), 1, 1)
	if err := d.Decode(&table, []byte{indexed | 62}, &got); err != nil || !reflect.DeepEqual(got.Values, Fields{}.Values) {
		t.Errorf("got %q, %v", got.Values, err)
	}
}

func FuzzRestore(f *testing.F) {
	f.Add([]byte("\x0b\x00\x01\x00grpc-status5"), []byte("\x7e\x015\xbe\xbf"), 0, 1, 4096)
	f.Fuzz(func(t *testing.T, listed, block []byte, first, last, limit int) {
		var d Decoder
		var table Table
		var fields Fields
		_ = d.Decode(&table, block, &fields) // Any outcome will do.
		table.Restore(d.ReadCopy(listed, limit), first, last)
		if d.Complete(&table, &fields); table.size > MaxSize {
			t.Errorf("the table has %d bytes", table.size)
		}
	})
}
