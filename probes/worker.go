package probes

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxJobs bounds the worker's queue.
	maxJobs = 8192
	// maxStall is how long one job may keep the goroutine that reads events waiting, as on a file system that hangs.
	maxStall = time.Second
)

// worker inspects files and attaches probes, so that the goroutine which reads events does not. It does one job at a
// time, and those of a process in order. It has a goroutine only while there are jobs.
type worker struct {
	mu      sync.Mutex
	changed sync.Cond
	// jobs starts with the one that is running.
	jobs []*job
	// stalled is the latest job that ran for longer than maxStall.
	stalled *job
	// added counts all jobs so far.
	added  uint64
	closed bool
	// runtimes has an entry for each of the Tracer's processes that has been inspected.
	runtimes map[uint32]finding

	// dropped counts the jobs that found no room.
	dropped atomic.Uint64
}

type job struct {
	pid uint32
	run func()
	// inspects is set if it may find that the process runs another program.
	inspects bool
	// number is its place among all that were added, from 1.
	number uint64
	done   bool
}

// finding is a process's runtime, by an inspection that began once this many jobs had been added.
type finding struct {
	name  string
	added uint64
}

func newWorker() *worker {
	w := &worker{runtimes: map[uint32]finding{}}
	w.changed.L = &w.mu
	return w
}

// add queues a job, or drops and counts it. It never waits.
func (w *worker) add(j job) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.jobs) < maxJobs {
		w.push(&j)
		return
	}
	w.dropped.Add(1)
	if j.inspects {
		delete(w.runtimes, j.pid) // It may be that of an earlier program.
	}
}

// addRecovery queues the job that makes up for lost ones, however full the queue is, unless it waits there already.
func (w *worker) addRecovery(run func()) {
	const nobody = 0
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.jobs) == 0 || !slices.ContainsFunc(w.jobs[1:], func(j *job) bool { return j.pid == nobody }) {
		w.push(&job{pid: nobody, run: run})
	}
}

func (w *worker) push(j *job) {
	if w.closed {
		return
	}
	w.added++
	j.number = w.added
	if w.jobs = append(w.jobs, j); len(w.jobs) == 1 {
		go w.work()
	}
}

func (w *worker) work() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for len(w.jobs) > 0 {
		j := w.jobs[0]
		if !w.closed {
			w.mu.Unlock()
			w.runTimed(j)
			w.mu.Lock()
		}
		j.done, w.jobs[0], w.jobs = true, nil, w.jobs[1:]
		w.changed.Broadcast()
	}
}

func (w *worker) runTimed(j *job) {
	timer := time.AfterFunc(maxStall, func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		if !j.done {
			w.stalled = j
			w.changed.Broadcast()
		}
	})
	defer timer.Stop()
	j.run()
}

// await lets a process's jobs go first, and returns once those queued by now are done or no longer due. It is called
// with w.mu held.
func (w *worker) await(pid uint32, due func(*job) bool) {
	var last *job
	for _, j := range w.jobs {
		if j.pid == pid && due(j) {
			last = j
		}
	}
	if last == nil {
		return
	}
	rank := func(j *job) int {
		if j.pid == pid {
			return 0
		}
		return 1
	}
	slices.SortStableFunc(w.jobs[1:], func(a, b *job) int { return rank(a) - rank(b) })
	for !last.done && due(last) {
		w.changed.Wait()
	}
}

// finish returns once the jobs that a process has by now are done.
func (w *worker) finish(pid uint32) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.await(pid, func(*job) bool { return true })
}

// runtimeOf returns the name of a process's runtime, or "". It waits for an inspection that is due, but not for the
// probes that follow. If the worker stalls before that inspection has ended, known is false.
func (w *worker) runtimeOf(pid uint32) (name string, known bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	due := func(j *job) bool { return j.pid == pid && j.inspects && j.number > w.runtimes[pid].added }
	stalls := func() bool { return w.stalled != nil && !w.stalled.done }
	w.await(pid, func(j *job) bool { return due(j) && !stalls() })
	if stalls() && slices.ContainsFunc(w.jobs, due) {
		return "", false
	}
	return w.runtimes[pid].name, true
}

// inspecting is called before a process's executable is opened, on any goroutine. It returns what takes the result.
func (w *worker) inspecting(pid uint32) (found func(runtime string)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	added := w.added
	return func(runtime string) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.runtimes[pid] = finding{runtime, added}
		w.changed.Broadcast()
	}
}

func (w *worker) forget(pid uint32) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.runtimes, pid)
}

// close waits for the job that is running, and passes over the rest.
func (w *worker) close() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.closed = true; len(w.jobs) > 0; {
		w.changed.Wait()
	}
}
