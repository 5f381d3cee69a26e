package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"

	"github.com/underspan/underspan/internal/rig"
)

const (
	warmUp = time.Second
	// paceTime is how long the fixed rate is kept.
	paceTime = 2 * time.Second
)

// A sample is one run against fresh processes.
type sample struct {
	load
	serviceCPU, agentCPU time.Duration
	p99                  time.Duration
	// programs ran for the profiled requests.
	programs map[string]ebpf.ProgramStats
	profiled uint64

	// The rest covers every phase. due is the spans of all requests, sampled or not, and counted is what the metrics say.
	due, received, counted uint64
	agentRSS, mapBytes     uint64
	ready                  time.Duration
	status                 rig.Status
}

func measure(ctx context.Context, s settings, w workload, by side) (result sample, err error) {
	var st stage
	defer func() { err = errors.Join(err, st.clear()) }()
	if err := st.set(ctx, s, w, by); err != nil {
		return result, err
	}
	g := generator{s, w, st.service.Addr}

	// Each phase lets the tracer finish its backlog, so that its work is counted with the requests that caused it.
	phase := func(d time.Duration) (serviceCPU, agentCPU time.Duration, err error) {
		if result.load, err = g.saturate(ctx, d); err != nil {
			return 0, 0, err
		}
		result.due += result.requests
		st.spans.settle()
		serviceCPU, serviceErr := cpuTime(st.services)
		agentCPU, agentErr := cpuTime(st.agents)
		return serviceCPU, agentCPU, errors.Join(serviceErr, agentErr)
	}
	serviceBefore, agentBefore, err := phase(warmUp)
	if err != nil {
		return result, err
	}
	serviceAfter, agentAfter, err := phase(s.duration)
	if err != nil {
		return result, err
	}
	result.serviceCPU, result.agentCPU = serviceAfter-serviceBefore, agentAfter-agentBefore
	if s.rate > 0 {
		paced, p99, err := g.pace(ctx, paceTime)
		if err != nil {
			return result, err
		}
		result.p99, result.due = p99, result.due+paced.requests
	}
	if st.agent != nil {
		if err := result.inspect(ctx, &st, g, by); err != nil {
			return result, err
		}
	}
	if err := st.clear(); err != nil { // This flushes the last batch.
		return result, err
	}
	result.due, result.received = result.due*uint64(w.spansPerRequest), st.spans.count.Load()
	if by.tracer == underspan {
		err = result.accountForSpans(by.ratio)
	}
	return result, err
}

// inspect fills in what is known of the agent.
func (s *sample) inspect(ctx context.Context, st *stage, g generator, by side) (err error) {
	agent := rig.Agent{Server: st.agent}
	s.ready, s.mapBytes = st.ready, mapMemory(agent.PID)
	if s.agentRSS, err = peakRSS(agent.PID); err != nil || by.tracer != underspan {
		return err
	}
	s.programs, err = profile(agent.PID, func() error {
		l, err := g.saturate(ctx, time.Second)
		s.profiled, s.due = l.requests, s.due+l.requests
		return err
	})
	if err != nil {
		return err
	}
	st.spans.settle()
	if s.status, err = agent.Status(ctx); err != nil {
		return err
	}
	s.counted, err = countedRequests(ctx, agent.Addr)
	return err
}

// accountForSpans refuses a run in which the agent looks cheap because it missed requests unawares.
func (s sample) accountForSpans(ratio float64) error {
	var lost uint64
	for _, n := range s.status.Losses.Requests {
		lost += n
	}
	if s.received == 0 || s.counted+lost < s.due || ratio == 1 && s.received+lost < s.due {
		return fmt.Errorf("of %d spans, the metrics count %d, %d arrived and %d are counted as lost, so the run says nothing "+
			"about the cost of tracing", s.due, s.counted, s.received, lost)
	}
	return nil
}

// measureIdle returns the share of a core that the agent takes beside processes that get no request.
func measureIdle(ctx context.Context, s settings) (result sample, share float64, err error) {
	var st stage
	defer func() { err = errors.Join(err, st.clear()) }()
	w := workload{scale: idleProcesses, service: func(p place) rig.Command { return p.hello() }}
	if err := st.set(ctx, s, w, side{tracer: underspan, ratio: 1}); err != nil {
		return result, 0, err
	}
	var used [2]time.Duration
	for i, wait := range []time.Duration{idleTime / 2, idleTime} {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return result, 0, ctx.Err()
		}
		if used[i], err = cpuTime(st.agents); err != nil {
			return result, 0, err
		}
	}
	result.ready, result.mapBytes = st.ready, mapMemory(st.agent.PID)
	result.agentRSS, err = peakRSS(st.agent.PID)
	return result, (used[1] - used[0]).Seconds() / idleTime.Seconds(), err
}
