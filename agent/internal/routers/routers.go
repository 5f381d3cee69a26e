// Package routers finds the routes that a Python process has declared to Django, Werkzeug or Starlette. It reads the
// router's table from the process's memory, and matches paths against that as the router would.
package routers

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A router may be made late, or change. So the table is read again while there are requests, ever more rarely.
	firstRetry, firstRefresh, longestPause = time.Second, time.Minute, time.Hour
	// Spans wait for the first tables of their processes no longer than patience in each window, as no event is read
	// meanwhile.
	patience, window = 500 * time.Millisecond, 2 * time.Second
)

var (
	// reading lets one process be read at a time.
	reading sync.Mutex
	waits   struct {
		sync.Mutex
		since time.Time
		spent time.Duration
	}
)

// Python is the router of a process.
type Python struct {
	pid  uint32
	last atomic.Pointer[outcome]
	// busy is set while a reading is under way.
	busy atomic.Bool
}

// outcome is that of reading a process.
type outcome struct {
	table []node
	note  string
	// The next is due a pause after this has ended.
	ended time.Time
	pause time.Duration
}

// NewPython reads nothing until the process has served a request.
func NewPython(pid uint32) *Python { return &Python{pid: pid} }

// Route is the Router of a span.Resource.
func (p *Python) Route(method, path string) []byte {
	last := p.last.Load()
	if (last == nil || time.Since(last.ended) > last.pause) && p.busy.CompareAndSwap(false, true) {
		done := make(chan struct{})
		go func() {
			p.last.Store(p.read())
			p.busy.Store(false)
			close(done)
		}()
		if last == nil {
			await(done)
		}
	}
	if now := p.last.Load(); now != nil && now.table != nil {
		return match(now.table, method, path)
	}
	return nil
}

func await(done <-chan struct{}) {
	waits.Lock()
	defer waits.Unlock()
	began := time.Now()
	if began.Sub(waits.since) > window {
		waits.since, waits.spent = began, 0
	}
	select {
	case <-done:
	case <-time.After(patience - waits.spent):
	}
	waits.spent += time.Since(began)
}

func (p *Python) read() *outcome {
	reading.Lock()
	defer reading.Unlock()
	table, err := read(p.pid)
	o := &outcome{table: table, pause: firstRetry}
	if table != nil {
		o.pause = firstRefresh
	}
	if last := p.last.Load(); last != nil && (last.table == nil) == (table == nil) {
		o.pause = min(10*last.pause, longestPause)
	}
	switch routes, opaque := count(table); {
	case err != nil:
		o.note = "its routes are guessed: " + err.Error()
	case opaque > 0:
		o.note = fmt.Sprintf("%d of the %d entries in its router are not understood, so what they may match has a guessed route",
			opaque, routes+opaque)
	}
	o.ended = time.Now()
	return o
}

// Note is for status. It says why routes are guessed although the process has a router, or is "". p may be nil.
func (p *Python) Note() string {
	if p == nil {
		return ""
	}
	if last := p.last.Load(); last != nil {
		return last.note
	}
	return ""
}
