package statements

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/prepared"
)

func key(n int) (k prepared.Key) {
	binary.LittleEndian.PutUint64(k[:], uint64(n)+1)
	return k
}

func statement(n int) prepared.Statement {
	return prepared.Statement{Text: fmt.Sprint("TABLE t", n), Operation: "TABLE", Summary: "s", Target: fmt.Sprint(n)}
}

func open(t *testing.T, home string) *Keeper {
	k := Open(home, "fence", slog.New(slog.DiscardHandler))
	t.Cleanup(k.journal.close)
	return k
}

// killed returns the next agent's, after one that has had no time to close.
func killed(t *testing.T, k *Keeper) *Keeper {
	k.journal.close()
	return open(t, filepath.Dir(k.journal.dir))
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestWhatIsFlushedSurvives(t *testing.T) {
	random, k, want := rand.New(rand.NewPCG(1, 2)), open(t, t.TempDir()), map[int]prepared.Statement{}
	for range 50 {
		for range 40 {
			if n := random.IntN(30); random.IntN(3) > 0 {
				want[n] = statement(random.IntN(5))
				k.Put(key(n), want[n])
			} else {
				delete(want, n)
				k.Delete(key(n))
			}
			if random.IntN(8) == 0 {
				k.Flush()
			}
		}
		k.Flush()
		k = killed(t, k)
		for n := range 30 {
			if got, _ := k.Get(key(n)); got != want[n] {
				t.Fatalf("key %d has %+v, want %+v", n, got, want[n])
			}
		}
	}
}

func TestOnlyWhatIsUsedStays(t *testing.T) {
	k := open(t, t.TempDir())
	k.Put(key(1), statement(1))
	for n := range 3 * maxGeneration / 4000 {
		k.Put(key(0), statement(0))
		k.Put(key(2+n), prepared.Statement{Text: fmt.Sprintf("%4000d", n)})
		k.Flush()
	}
	k = killed(t, k)
	used, _ := k.Get(key(0))
	if _, idle := k.Get(key(1)); idle || used != statement(0) {
		t.Errorf("the idle one is kept: %v; the other is %+v", idle, used)
	}
	for _, name := range []string{currentName, previousName} {
		if info, err := os.Stat(filepath.Join(k.journal.dir, name)); err != nil || info.Size() > maxGeneration+8000 || info.Mode() != 0o600 {
			t.Errorf("%s: %v, %v", name, info, err)
		}
	}
}

func TestFilesOfNoUse(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func([]byte) []byte
		first bool
	}{
		"a cut write":     {func(data []byte) []byte { return data[:len(data)-3] }, true},
		"another version": {func(data []byte) []byte { return bytes.Replace(data, []byte(" 1\n"), []byte(" 2\n"), 1) }, false},
		"another boot":    {func(data []byte) []byte { data[len(version)] ^= 1; return data }, false},
	} {
		k := open(t, t.TempDir())
		for n := range 2 {
			k.Put(key(n), statement(n))
			k.Flush()
		}
		path := filepath.Join(k.journal.dir, currentName)
		data, err := os.ReadFile(path)
		check(t, err)
		check(t, os.WriteFile(path, c.spoil(data), 0o600))
		k = killed(t, k)
		k.Put(key(2), statement(2))
		k.Flush()
		k = killed(t, k)
		for n, want := range []bool{c.first, false, true} {
			if got, ok := k.Get(key(n)); ok != want || ok && got != statement(n) {
				t.Errorf("%s: key %d has %+v", name, n, got)
			}
		}
	}
}

func TestASecondAgentWaitsForTheJournal(t *testing.T) {
	home := t.TempDir()
	first := open(t, home)
	first.Put(key(0), statement(0))
	first.Flush()
	second := open(t, home)
	if second.journal.isOpen() {
		t.Fatal("both write")
	}
	first.Close()
	second.tried = second.tried.Add(-retryEvery)
	second.Flush()
	if got, _ := second.Get(key(0)); got != statement(0) {
		t.Errorf("got %+v", got)
	}
}

func TestIdleDirectoriesAreBounded(t *testing.T) {
	home := t.TempDir()
	for n := range 2 * maxIdle {
		k := Open(home, fmt.Sprint(n), slog.Default())
		k.Put(key(n), statement(n))
		k.Close()
	}
	if dirs, err := os.ReadDir(home); err != nil || len(dirs) > maxIdle+1 {
		t.Errorf("%d are left: %v", len(dirs), err)
	}
}

func FuzzReplay(f *testing.F) {
	var g generation
	f.Add(g.appendDeletion(g.appendStatement(nil, key(0), statement(0)), key(1)))
	f.Fuzz(func(t *testing.T, records []byte) {
		g := replay(records, new(generation))
		for key := range g.keys {
			g.get(key)
		}
		if again := replay(records[:g.size], new(generation)); again.size != g.size {
			t.Errorf("%d bytes are whole, and then %d", g.size, again.size)
		}
	})
}

// described has what pgx has.
var described []*[2]string

func TestOnlyAQueryWithItsDigestIsFound(t *testing.T) {
	nameOf := func(query string) string {
		sum := sha256.Sum256([]byte(query))
		return fmt.Sprintf("stmtcache_%x", sum[:24])
	}
	query := "SELECT " + strings.Repeat("x", 100)
	described = []*[2]string{{nameOf(query), query}, {nameOf("other"), query}}
	var f finder
	pid := uint32(os.Getpid())
	for f.Find(pid, nameOf(query)); f.running != nil; f.collect() {
		time.Sleep(time.Millisecond)
	}
	right, _ := f.Find(pid, nameOf(query))
	if _, wrong := f.Find(pid, nameOf("other")); right != query || wrong {
		t.Errorf("found %q, and the wrong one: %v", right, wrong)
	}
	f.results[pid].started--
	if _, found := f.Find(pid, nameOf(query)); found {
		t.Error("it is found for another process with that PID")
	}
	runtime.KeepAlive(described)
}
