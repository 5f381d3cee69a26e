package messaging

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/internal/span"
)

// records is the item for some in a partition of the topic t, all made at a millisecond.
func records(partition int32, offset, count, stamped int64) []byte {
	item, _ := binary.Append([]byte{itemRecords, 1, 1, 0}, binary.LittleEndian, struct {
		Partition       int32
		Offset, Stamped int64
		Count, Spread   uint32
	}{partition, offset, stamped, uint32(count), 0})
	return append(item, 't')
}

func (r *Records) made(id byte, item []byte, at int64) {
	var o Operation
	o.Take(item, false)
	r.Add(&o, &span.Span{ID: span.ID{id}, Start: at * 1e6}, at*1e6)
}

func (r *Records) makers(item []byte) (ids []byte) {
	var o Operation
	o.Take(item, false)
	r.Join(&o, &span.Span{})
	for _, link := range o.Links {
		ids = append(ids, link.ID[0])
	}
	return ids
}

func TestABatchIsJoinedToTheMakersOfItsRecords(t *testing.T) {
	const now = 1_000_000
	random := rand.New(rand.NewPCG(1, 2))
	var r Records
	var makers [3][]byte
	for id := range byte(250) {
		partition, count := random.IntN(3), 1+random.IntN(4)
		r.made(id+1, records(int32(partition), int64(len(makers[partition])), int64(count), now), now)
		makers[partition] = append(makers[partition], slices.Repeat([]byte{id + 1}, count)...)
	}
	for range 1000 {
		partition, offset, count := random.IntN(3), random.IntN(100), 1+random.IntN(50)
		want := slices.Compact(slices.Clone(makers[partition][offset:][:count]))
		if got := r.makers(records(int32(partition), int64(offset), int64(count), now)); !slices.Equal(got, want) {
			t.Fatalf("%d from %d in %d were made by %v, not %v", count, offset, partition, want, got)
		}
	}
}

func TestAPlaceThatTwoClustersHaveJoinsNothingInDoubt(t *testing.T) {
	var r Records
	r.made(1, records(0, 7, 1, 10_000), 10_000)
	if got := r.makers(records(0, 7, 1, 90_000)); got != nil {
		t.Errorf("a record of another time was made by %v", got)
	}
	r.made(2, records(0, 7, 1, 10_100), 10_100)
	if got := r.makers(records(0, 7, 1, 10_100)); got != nil {
		t.Errorf("one of two records was made by %v", got)
	}
}

func FuzzOperation(f *testing.F) {
	f.Add(records(0, 0, 1<<32-1, 1))
	f.Add(slices.Concat([]byte{itemLink, 0, 55, 0}, make([]byte, itemHead-4), []byte("00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01")))
	f.Fuzz(func(t *testing.T, items []byte) {
		var o Operation
		var r Records
		s := span.Span{Kind: span.Consumer}
		o.Take(items, false)
		r.Add(&o, &s, 0)
		r.Join(&o, &s)
		if o.Describe(&s, new(attrs.Builder)); len(o.Links) > maxProducers || len(r.newer) > generation || len(s.Name) > 4*maxDestination {
			t.Errorf("%q has %d links, and %d records are remembered", s.Name, len(o.Links), len(r.newer))
		}
	})
}
