package spool

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/underspan/underspan/internal/must"
)

const capacity = 8 << 20

func newPath(t testing.TB) string { return filepath.Join(t.TempDir(), "queue", "otlp.queue") }

// open leaves out the waits for the disk, which only a power cut would show.
func open(t testing.TB, path string) *Queue {
	t.Helper()
	q, err := Open(path, capacity)
	must.Succeed(t, err)
	t.Cleanup(q.Close)
	q.db.NoSync = true
	return q
}

// request returns that of the batch with n spans.
func request(n, size int) []byte { return bytes.Repeat(fmt.Appendf(nil, "<%06d>", n), size/8) }

// drain takes and removes all batches, and returns the span counts of those that are whole and of the others.
func drain(t testing.TB, q *Queue) (whole, damaged []int) {
	t.Helper()
	for b, ok := q.Next(); ok; b, ok = q.Next() {
		got, err := q.Read(b, nil)
		if err != nil {
			damaged = append(damaged, b.Spans)
			continue
		}
		if whole = append(whole, b.Spans); len(got) == 0 || !bytes.Equal(got, request(b.Spans, len(got))) {
			t.Fatalf("batch %d came back as %.40q", b.Spans, got)
		}
		_ = q.Remove(b) // Damage can make it fail, and must not stop the rest.
	}
	return whole, damaged
}

func TestBatchesStayUntilTheyAreRemoved(t *testing.T) {
	path := newPath(t)
	q := open(t, path)
	for n := 1; n <= 3; n++ {
		must.Succeed(t, q.Put(request(n, 8<<(5*n)), n))
	}
	q.Next()
	second, _ := q.Next()
	must.Succeed(t, q.Remove(second))
	q.Close()

	q = open(t, path)
	must.Succeed(t, q.Put(request(9, 80), 9))
	if spans := q.Spans(); spans != 13 {
		t.Errorf("it holds %d spans", spans)
	}
	if whole, damaged := drain(t, q); !slices.Equal(whole, []int{1, 3, 9}) || damaged != nil || q.Spans() != 0 {
		t.Errorf("got %v, and %v damaged", whole, damaged)
	}
	for name, mode := range map[string]os.FileMode{path: 0o600, path + ".lock": 0o600, filepath.Dir(path): 0o700} {
		if info, err := os.Stat(name); err != nil || info.Mode().Perm() != mode {
			t.Errorf("%s: %v, %v", name, info, err)
		}
	}
}

func TestTheFileKeepsToItsCapAndShrinks(t *testing.T) {
	q, random := open(t, newPath(t)), rand.New(rand.NewPCG(1, 2))
	sizes, held := map[int]int{}, 0
	for n := 1; n < 400; n++ {
		size := 8 + random.IntN(500_000)
		err := q.Put(request(n, size), n)
		if q.Size() > capacity {
			t.Fatalf("it has grown to %d bytes", q.Size())
		}
		if !errors.Is(err, ErrFull) {
			must.Succeed(t, err)
			sizes[n], held = size, held+size
			continue
		}
		if held < capacity/2 {
			t.Fatalf("it is full with %d bytes", held)
		}
		b, _ := q.Next()
		must.Succeed(t, q.Remove(b))
		held -= sizes[b.Spans]
	}
	if whole, damaged := drain(t, q); len(whole) == 0 || damaged != nil || q.Size() > 1<<20 {
		t.Errorf("got %v, and %v damaged; %d bytes are left", whole, damaged, q.Size())
	}
	must.Succeed(t, q.Put(request(1, 8), 1))
}

func TestALongListOfSmallBatchesIsSound(t *testing.T) {
	path, random := newPath(t), rand.New(rand.NewPCG(3, 4))
	var held int
	for range 4 {
		q := open(t, path)
		for range held / 2 {
			b, _ := q.Next()
			must.Succeed(t, q.Remove(b))
			held--
		}
		for range 300 {
			must.Succeed(t, q.Put(request(1, 8+random.IntN(1500)), 1))
			held++
		}
		q.Close()
	}
	if whole, damaged := drain(t, open(t, path)); len(whole) != held || damaged != nil {
		t.Errorf("got %d of %d, and %v damaged", len(whole), held, damaged)
	}
}

// version1 writes what the first agents wrote. It spells everything out, so that no change to the code changes it.
func version1(t *testing.T, version string) string {
	path := filepath.Join(t.TempDir(), "otlp.queue")
	db, err := bbolt.Open(path, 0o644, nil)
	must.Succeed(t, err)
	must.Succeed(t, db.Update(func(tx *bbolt.Tx) error {
		format, _ := tx.CreateBucket([]byte("underspan"))
		batches, _ := tx.CreateBucket([]byte("batches"))
		batch, _ := batches.CreateBucket([]byte("\x00\x00\x00\x00\x00\x00\x00\x01\x00\x00\x01\x02"))
		return errors.Join(format.Put([]byte("version"), []byte(version)),
			batch.Put([]byte("request"), []byte("<000258>")), batch.Put([]byte("crc32c"), []byte("\x5a\x6c\xbf\x49")))
	}))
	must.Succeed(t, db.Close())
	return path
}

func dump(t *testing.T, path string) (text string) {
	db, err := bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true})
	must.Succeed(t, err)
	defer db.Close()
	var walk func(name []byte, b *bbolt.Bucket) error
	walk = func(name []byte, b *bbolt.Bucket) error {
		text += fmt.Sprintf("%q{", name)
		defer func() { text += "}" }()
		return b.ForEach(func(key, value []byte) error {
			if value == nil {
				return walk(key, b.Bucket(key))
			}
			text += fmt.Sprintf("%q=%q", key, value)
			return nil
		})
	}
	must.Succeed(t, db.View(func(tx *bbolt.Tx) error { return tx.ForEach(walk) }))
	return text
}

func TestVersion1IsReadAndWritten(t *testing.T) {
	golden, path := version1(t, "1"), newPath(t)
	q := open(t, path)
	must.Succeed(t, q.Put(request(258, 8), 258))
	q.Close()
	if got, want := dump(t, path), dump(t, golden); got != want {
		t.Errorf("the format has changed:\n got %s\nwant %s", got, want)
	}
	if whole, damaged := drain(t, open(t, golden)); !slices.Equal(whole, []int{258}) {
		t.Errorf("got %v, and %v damaged", whole, damaged)
	}
	if info, _ := os.Stat(golden); info.Mode().Perm() != 0o600 {
		t.Errorf("the mode stayed %v", info.Mode())
	}
}

func TestRefusalsLeaveTheFileAlone(t *testing.T) {
	held, junk, short := newPath(t), filepath.Join(t.TempDir(), "junk"), version1(t, "1")
	open(t, held)
	must.Succeed(t, os.WriteFile(junk, request(1, 50_000), 0o600))
	must.Succeed(t, os.Truncate(short, int64(4*os.Getpagesize())))
	for path, want := range map[string]string{
		held: "in use by another agent", version1(t, "2"): "has format version 2, and this agent reads version 1",
		version1(t, "?"): "is damaged", junk: "is damaged", short: "is damaged",
	} {
		before, _ := os.ReadFile(path)
		_, err := Open(path, capacity)
		if after, _ := os.ReadFile(path); !strings.Contains(fmt.Sprint(err), want) || !strings.Contains(fmt.Sprint(err), path) || !bytes.Equal(before, after) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// filled returns a file of five batches, as it lies on the disk.
func filled(t testing.TB) []byte {
	q := open(t, newPath(t))
	for n := 1; n <= 5; n++ {
		must.Succeed(t, q.Put(request(n, 6000), n))
	}
	data, err := os.ReadFile(q.path)
	must.Succeed(t, err)
	return bytes.TrimRight(data, "\x00")
}

// openCopy opens a file with these bytes, and the zeros that filled took off.
func openCopy(t testing.TB, data []byte) (*Queue, error) {
	path := filepath.Join(t.TempDir(), "otlp.queue")
	must.Succeed(t, os.WriteFile(path, data, 0o600))
	must.Succeed(t, os.Truncate(path, 1<<20))
	q, err := Open(path, capacity)
	if err == nil {
		q.db.NoSync = true
	}
	return q, err
}

func TestADamagedBatchCostsOnlyItself(t *testing.T) {
	data := filled(t)
	data[bytes.Index(data, request(3, 800))+100]++
	q, err := openCopy(t, data)
	must.Succeed(t, err)
	defer q.Close()
	if whole, damaged := drain(t, q); !slices.Equal(whole, []int{1, 2, 4, 5}) || !slices.Equal(damaged, []int{3}) {
		t.Errorf("got %v, and %v damaged", whole, damaged)
	}
}

// survive checks that damage gives an error or a queue that works, and never a wrong batch.
func survive(t *testing.T, data []byte, at int, junk []byte) {
	data = slices.Clone(data)
	copy(data[at%len(data):], junk)
	q, err := openCopy(t, data)
	if err != nil {
		if !strings.Contains(err.Error(), "move the file away") {
			t.Errorf("damage at %d: %v", at, err)
		}
		return
	}
	defer q.Close()
	drain(t, q)
	// The first write may be what finds the damage.
	if q.Put(request(7, 6000), 7) != nil {
		must.Succeed(t, q.Put(request(7, 6000), 7))
	}
	if whole, _ := drain(t, q); !slices.Equal(whole, []int{7}) {
		t.Errorf("after damage at %d, got %v", at, whole)
	}
}

func TestDamageToAnyPage(t *testing.T) {
	data, random := filled(t), rand.NewChaCha8([32]byte{1})
	for page := 0; page < len(data); page += os.Getpagesize() {
		// A whole sector, the header's counts, and the first entries.
		for at, size := range [17]int{0: 512, 10: 2, 12: 4, 16: 32} {
			if junk := make([]byte, size); size > 0 {
				_, _ = random.Read(junk)
				survive(t, data, page+at, junk)
			}
		}
	}
}

func FuzzDamage(f *testing.F) {
	data := filled(f)
	f.Add(uint32(8192), []byte{0xff})
	f.Fuzz(func(t *testing.T, at uint32, junk []byte) { survive(t, data, int(at), junk) })
}
