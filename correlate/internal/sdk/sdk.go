// Package sdk follows what the requests of each process show: whether it exports spans of its own, which must then
// not be doubled, and how many of its calls have a parent and a carrier.
package sdk

import (
	"cmp"
	"maps"
	"math"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"weak"

	"github.com/underspan/underspan/correlate/internal/held"
	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/internal/span"
)

const (
	// defaultWait covers the five seconds for which OpenTelemetry's SDKs gather a batch.
	defaultWait = 7 * time.Second
	// maxHeldBytes bounds the spans that wait, of all processes.
	maxHeldBytes = 8 << 20
	// maxProcesses bounds those that are followed. A further one is traced whatever it does.
	maxProcesses = 64 << 10
)

type state uint8

const (
	// plain has shown no sign of an SDK.
	plain state = iota
	// suspected has, and its spans are held.
	suspected
	// cleared did not export while its spans were held, and they are not held again.
	cleared
	// exporting has an SDK.
	exporting
)

type process struct {
	pid     uint32
	service string
	// serial tells which of two processes with one PID is the later.
	serial        uint64
	calls, linked atomic.Uint64
	window        window
	// left is set while its spans are left to its SDK.
	left atomic.Bool

	state state
	// anyway is set if the user wants it traced whatever it does, and collects if it serves exports.
	anyway, collects bool
	// leftAt is when the kernel stopped giving context to its calls, or never.
	leftAt int64
	// unrecorded is the start of its latest call that Detector.needed does not know of.
	unrecorded int64

	spans held.List
	// deadline is when spans are released.
	deadline int64
}

const never = math.MaxInt64

// Detector finds the processes that have an SDK, and so decides which spans are exported.
// Any goroutine may call Traffic and read the counters.
type Detector struct {
	// Trace exports a span that was held, and Leave tells the kernel of a process. Now is on the clock of the events.
	// While they are nil, every process is traced.
	Trace func(*span.Span)
	Leave func(pid uint32) error
	Now   func() int64
	// CutShort counts the waits that ended for lack of memory, and NotLeft the failures of Leave.
	CutShort, NotLeft atomic.Uint64

	settings conf.SDK
	// mu guards changes to processes. A process is known for as long as anything refers to its resource.
	mu            sync.Mutex
	processes     map[weak.Pointer[span.Resource]]*process
	serial        uint64
	calls, linked atomic.Uint64
	// recent spares most spans the weak pointer, which is slow to make.
	recent [64]struct {
		resource *span.Resource
		process  *process
	}

	waiting []*process
	store   held.Store
	// needed has the spans of processes that may have an SDK to which others may point. adopted has those of any
	// process to which another process here does, although no header told it to.
	needed, adopted recentIDs
	// muted has the open requests that carry telemetry, and the calls made for them.
	muted recentIDs
}

// Configure applies settings, also to the processes that are known.
func (d *Detector) Configure(settings conf.SDK) {
	d.settings = settings
	for _, p := range d.processes {
		d.apply(p)
	}
}

func (d *Detector) apply(p *process) {
	matches := func(glob string) bool {
		ok, _ := path.Match(glob, p.service) // It has been validated.
		return ok || glob == "*"
	}
	p.anyway = d.Trace == nil || slices.ContainsFunc(d.settings.TraceAnyway, matches)
	switch {
	case p.state == exporting || slices.ContainsFunc(d.settings.Assume, matches):
		d.leaveToSDK(p)
	case p.anyway:
		d.release(p)
	}
}

func (d *Detector) process(r *span.Resource) *process {
	recent := &d.recent[r.PID%uint32(len(d.recent))]
	if recent.resource == r {
		return recent.process
	}
	key := weak.Make(r)
	if p := d.processes[key]; p != nil {
		recent.resource, recent.process = r, p
		return p
	}
	d.serial++
	p := &process{pid: r.PID, service: r.Service, serial: d.serial, leftAt: never, unrecorded: math.MinInt64}
	if len(d.processes) >= maxProcesses {
		p.anyway = true
		return p
	}
	if r.MayHaveSDK {
		p.state = suspected
	}
	d.apply(p)
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.processes == nil {
		d.processes = map[weak.Pointer[span.Resource]]*process{}
	}
	d.processes[key] = p
	return p
}

// Begin takes a request that began at the given time, and says how its parent was found and what it carries.
func (d *Detector) Begin(s *span.Span, began int64, source event.Source, carries Export) {
	p := d.process(s.Resource)
	if d.mute(p, s, carries) {
		return
	}
	if source == event.FromParentProcess || source == event.FromGuessedProcess || s.Kind == span.Server && s.Protocol == span.Database {
		d.adopted.add(s.Parent)
	}
	if !isCall(s) {
		return
	}
	if s.OwnContext {
		if p.state == plain {
			p.state = suspected
		}
		return
	}
	if !p.left.Load() {
		d.count(p, s)
	}
	// Whoever got the context of this call points to it, and it points to its parent.
	switch {
	case s.Protocol == span.TCP || s.Protocol == span.Database || s.Protocol == span.Messaging || s.Protocol == span.DNS || began >= p.leftAt:
	case p.state == suspected && !p.anyway || p.left.Load():
		d.needed.add(s.ID)
		d.needed.add(s.Parent)
	default:
		p.unrecorded = max(p.unrecorded, s.Start)
	}
}

// Carries says what a request carries, if that was not known at Begin.
func (d *Detector) Carries(s *span.Span, carries Export) {
	if carries != NoExport {
		d.mute(d.process(s.Resource), s, carries)
	}
}

// mute learns from a request that carries telemetry, and reports whether s must have no trace.
func (d *Detector) mute(p *process, s *span.Span, carries Export) bool {
	// An SDK exports in the background, or else has given itself away before.
	own := s.Kind == span.Client && (p.state != plain || s.Parent == span.ID{} && carries == Traces)
	switch {
	case carries == Traces && s.Kind == span.Server:
		p.collects = true
	case carries == Traces && own && !p.collects:
		d.leaveToSDK(p)
	case carries != NoExport && (own || p.collects), d.muted.has(s.Parent):
	default:
		return false
	}
	d.muted.add(s.ID)
	return true
}

func (d *Detector) count(p *process, s *span.Span) {
	p.calls.Add(1)
	d.calls.Add(1)
	if s.Parent != (span.ID{}) {
		p.linked.Add(1)
		d.linked.Add(1)
	}
}

// leaveToSDK leaves the tracing of a process to its SDK, unless the user wants otherwise.
func (d *Detector) leaveToSDK(p *process) {
	p.state = exporting
	p.left.Store(!p.anyway)
	if !p.anyway && p.leftAt == never {
		if err := d.Leave(p.pid); err != nil {
			d.NotLeft.Add(1)
		} else {
			p.leftAt = d.Now()
		}
	}
	d.release(p)
}

// Muted reports whether a request that has ended carried telemetry, and so has no trace.
func (d *Detector) Muted(s *span.Span) bool { return d.muted.take(s.ID) }

// Admit takes a span that is to be exported, and reports whether that may happen now. If not, it is a duplicate, or
// a copy of it is held.
func (d *Detector) Admit(s *span.Span, now int64) bool {
	p := d.process(s.Resource)
	if p.state != suspected || p.anyway {
		return d.wanted(p, s)
	}
	if d.store.Bytes >= maxHeldBytes {
		// The process that takes most of the room gives it up: duplicates are better than a loss.
		d.CutShort.Add(1)
		d.release(slices.MaxFunc(d.waiting, func(a, b *process) int { return cmp.Compare(a.spans.Len, b.spans.Len) }))
		return d.Admit(s, now)
	}
	if p.spans.Len == 0 {
		p.deadline = now + int64(cmp.Or(d.settings.Wait, defaultWait))
		d.waiting = append(d.waiting, p)
	}
	d.store.Add(&p.spans, s)
	return false
}

func (d *Detector) wanted(p *process, s *span.Span) bool {
	return !p.left.Load() || s.Start <= p.unrecorded || d.needed.take(s.ID) || d.adopted.take(s.ID)
}

// release ends the wait of a process, if it has begun, and exports those of its spans that are no duplicates.
func (d *Detector) release(p *process) {
	if p.spans.Len == 0 {
		return
	}
	if p.state == suspected {
		p.state = cleared
	}
	d.waiting = slices.DeleteFunc(d.waiting, func(other *process) bool { return other == p })
	d.store.Drain(&p.spans, func(s *span.Span) {
		if d.wanted(p, s) {
			d.Trace(s)
		}
	})
}

// Release ends the waits that are over at this time.
func (d *Detector) Release(now int64) {
	for i := len(d.waiting) - 1; i >= 0; i-- {
		if p := d.waiting[i]; p.deadline <= now {
			d.release(p)
		}
	}
}

// Expire forgets the processes that are gone.
func (d *Detector) Expire() {
	clear(d.recent[:]) // It would keep their resources alive.
	d.mu.Lock()
	defer d.mu.Unlock()
	maps.DeleteFunc(d.processes, func(key weak.Pointer[span.Resource], _ *process) bool { return key.Value() == nil })
}

// Traffic returns the calls of all processes, and what is known of each.
func (d *Detector) Traffic() (all report.Parents, byPID map[uint32]report.Traffic) {
	d.mu.Lock()
	processes := slices.Collect(maps.Values(d.processes))
	d.mu.Unlock()
	slices.SortFunc(processes, func(a, b *process) int { return cmp.Compare(a.serial, b.serial) })
	// Linked is read first, so that it never passes Calls.
	byPID = make(map[uint32]report.Traffic, len(processes))
	for _, p := range processes {
		byPID[p.pid] = report.Traffic{
			Parents: report.Parents{Linked: p.linked.Load(), Calls: p.calls.Load()}, Recent: p.window.read(), SDK: p.left.Load(),
		}
	}
	return report.Parents{Linked: d.linked.Load(), Calls: d.calls.Load()}, byPID
}
