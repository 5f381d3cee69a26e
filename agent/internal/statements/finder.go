package statements

import (
	"time"

	"github.com/underspan/underspan/agent/internal/proc"
	"github.com/underspan/underspan/internal/prepared"
)

const (
	// keepFound is how long the result of a search is used, and so the least time between two of one process.
	keepFound = 10 * time.Minute
	// maxSearched bounds the processes with a result or a search to come, and maxFound the bytes of all results.
	maxSearched = 1024
	maxFound    = 16 << 20
)

// searches has a way to find the queries of each driver for which there is one.
var searches = map[prepared.Driver]func(*proc.Memory, *result){prepared.Pgx: searchPgx, prepared.Asyncpg: searchAsyncpg}

// result is what one search of a process has found.
type result struct {
	pid    uint32
	driver prepared.Driver
	// started tells the process from others with its PID.
	started int64
	queries map[string]string
	// bytes is how many it holds, and room how many it may.
	bytes, room int
	ended       time.Time
}

func (r *result) add(name, query string) {
	if size := len(name) + len(query); r.queries[name] == "" && r.bytes+size <= r.room {
		r.queries[name], r.bytes = query, r.bytes+size
	}
}

// finder searches one process at a time, on a goroutine of its own. The zero value is ready for use.
type finder struct {
	// results has nil for a process that is waiting, or is being searched.
	results map[uint32]*result
	waiting []*result
	// running is nil unless a search is.
	running chan *result
	// found has the results, oldest first, and bytes is what they hold.
	found []*result
	bytes int
}

// Find implements prepared.Keeper.
func (f *finder) Find(pid uint32, name string) (query string, found bool) {
	r, known := f.results[pid]
	if r != nil && r.queries[name] != "" {
		if stat, err := proc.ReadStat(pid); err == nil && stat.Started == r.started {
			return r.queries[name], true
		}
		r.queries = nil
	}
	if known || len(f.results) >= maxSearched {
		return "", false
	}
	if f.results == nil {
		f.results = map[uint32]*result{}
	}
	f.results[pid] = nil
	f.waiting = append(f.waiting, &result{pid: pid, driver: prepared.DriverOf(name), queries: map[string]string{}})
	f.collect()
	return "", false
}

// collect takes a result that has come, drops those that are old, and starts the next search.
func (f *finder) collect() {
	select {
	case r := <-f.running:
		f.running, r.ended = nil, time.Now()
		f.results[r.pid], f.found, f.bytes = r, append(f.found, r), f.bytes+r.bytes
	default:
	}
	for len(f.found) > 0 && time.Since(f.found[0].ended) > keepFound {
		delete(f.results, f.found[0].pid)
		f.bytes -= f.found[0].bytes
		f.found[0], f.found = nil, f.found[1:]
	}
	if f.running != nil || len(f.waiting) == 0 {
		return
	}
	r, done := f.waiting[0], make(chan *result, 1)
	f.waiting[0], f.waiting, f.running, r.room = nil, f.waiting[1:], done, maxFound-f.bytes
	go func() {
		r.search()
		done <- r
	}()
}

// search finds nothing if the process is gone or may not be read. Its statements are then counted as unknown.
func (r *result) search() {
	search := searches[r.driver]
	stat, err := proc.ReadStat(r.pid)
	if search == nil || err != nil {
		return
	}
	m, err := proc.OpenMemory(r.pid)
	if err != nil {
		return
	}
	defer m.Close()
	r.started = stat.Started
	search(m, r)
}
