package goexe

import (
	"maps"
	"slices"
	"sort"
)

// maxJobSites bounds the sites of one executable.
const maxJobSites = 16384

// JobSite is a call inside a loop that takes from a channel or from under a lock, as a worker takes its jobs.
type JobSite struct {
	// Return is where the call returns to, counted as in a CodeRange.
	Return uint32
	// Runs is set if it calls a closure that may be what the loop took.
	Runs bool
}

// taking says what a call does that a worker does for its next job.
type taking uint8

const (
	// waits is any receive, select or wait for a condition.
	waits taking = 1 << iota
	// fetches is a receive that keeps its value, or a lock, under which a queue may lie.
	fetches
	// helperWaits is a call of a function of the program's own that waits.
	helperWaits
)

// taker is a function of the runtime by which a job may be taken.
type taker struct {
	taking
	// place has a bit for the argument that says where to put a value. The value is dropped if that is nil.
	place uint8
}

var takers = map[string]taker{
	"runtime.chanrecv1":               {waits | fetches, 1 << 1},
	"runtime.chanrecv2":               {waits | fetches, 1 << 1},
	"runtime.selectnbrecv":            {waits | fetches, 1 << 0},
	"runtime.selectgo":                {taking: waits},
	"sync.(*Cond).Wait":               {taking: waits | fetches},
	"sync.(*Mutex).Lock":              {taking: fetches},
	"sync.(*Mutex).lockSlow":          {taking: fetches},
	"internal/sync.(*Mutex).lockSlow": {taking: fetches},
	"sync.(*RWMutex).Lock":            {taking: fetches},
}

func takerNames() []string { return slices.Sorted(maps.Keys(takers)) }

// jobFinder holds what is known of the functions that own code calls, by their addresses.
type jobFinder struct {
	*program
	runtime map[uint64]taker
	helpers map[uint64]taking
}

// jobSites returns the sites in the given code. A loop may take its job through two levels of its own functions.
func (p *program) jobSites(own []CodeRange) (sites []JobSite) {
	j := jobFinder{p, map[uint64]taker{}, map[uint64]taking{}}
	for name, t := range takers {
		if start := p.funcs[name].start; start != 0 {
			j.runtime[start] = t
		}
	}
	funcs := p.table.within(own)
	for _, f := range funcs {
		if j.callsAny(f, func(callee uint64) bool { return j.runtime[callee].taking != 0 }) {
			steps := p.machine.steps(p.table.code(f))
			for i := range steps {
				j.helpers[f.start] |= j.directly(f, steps, i)
			}
		}
	}
	for _, f := range funcs {
		if j.callsAny(f, func(callee uint64) bool { return j.helpers[callee]&waits != 0 }) {
			j.helpers[f.start] |= helperWaits
		}
	}
	for _, f := range funcs {
		if j.callsAny(f, func(callee uint64) bool { return j.runtime[callee].taking|j.helpers[callee] != 0 }) {
			sites = append(sites, j.sitesIn(f)...)
		}
		if len(sites) > maxJobSites {
			p.m.fail("its loops that may take jobs have over %d calls", maxJobSites)
			return nil
		}
	}
	return sites
}

// within returns the functions that start in some ranges, but for any that is too large to be read.
func (t *funcTable) within(ranges []CodeRange) (funcs []function) {
	for _, r := range ranges {
		start := t.m.codeStart() + uint64(r.Start)
		i := uint64(sort.Search(int(t.count), func(i int) bool { return t.entry(uint64(i)) >= start }))
		for ; i < t.count && t.m.err == nil && t.entry(i) < start+uint64(r.Size); i++ {
			if f := (function{start: t.entry(i), end: t.entry(i + 1)}); f.end > f.start && f.end-f.start <= maxCode {
				funcs = append(funcs, f)
			}
		}
	}
	return funcs
}

func (j jobFinder) callsAny(f function, wanted func(callee uint64) bool) bool {
	for _, callee := range j.machine.callees(j.table.code(f), f.start) {
		if wanted(callee) {
			return true
		}
	}
	return false
}

// directly says what a step takes by a call of the runtime's.
func (j jobFinder) directly(f function, steps []step, i int) taking {
	if steps[i].kind != call {
		return 0
	}
	// The arguments are set just before the call.
	const setup = 4
	t := j.runtime[f.start+steps[i].target]
	if slices.ContainsFunc(steps[max(0, i-setup):i], func(s step) bool { return s.zeroes&t.place != 0 }) {
		return t.taking &^ fetches
	}
	return t.taking
}

func (j jobFinder) sitesIn(f function) (sites []JobSite) {
	code, offset := j.table.code(f), f.start-j.m.codeStart()
	steps := j.machine.steps(code)
	loops, whole := loopsOf(steps)
	if !whole {
		// Any call may be in a loop that was not decoded.
		for next := range j.machine.callees(code, f.start) {
			sites = append(sites, JobSite{Return: uint32(offset + next)})
		}
		return sites
	}
	takes := map[int]taking{}
	for i, s := range steps {
		if s.kind == call && loops[i] != 0 {
			takes[loops[i]] |= j.directly(f, steps, i) | j.helpers[f.start+s.target]
		}
	}
	for i, s := range steps {
		// No code of the program's runs beneath the runtime's takers.
		if t := takes[loops[i]]; t != 0 && i+1 < len(steps) && (s.indirect || s.kind == call && j.runtime[f.start+s.target].taking == 0) {
			sites = append(sites, JobSite{Return: uint32(offset + steps[i+1].at), Runs: s.closure && t&fetches != 0})
		}
	}
	return sites
}
