package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http/httptest"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/underspan/underspan/internal/rig"
)

// emulatedStart is how long an agent may take to start, as it does under emulation.
const emulatedStart = 10 * time.Minute

type tracer int

const (
	nothing tracer = iota
	underspan
	sdk
	// bystander is the agent when it traces another process, which is idle.
	bystander
	// emptyHooks is no agent, but programs that do nothing.
	emptyHooks
	peer
)

// A side is one way to run a workload.
type side struct {
	name   string
	tracer tracer
	ratio  float64
}

var sides = []side{
	{"untraced", nothing, 0},
	{"underspan", underspan, 1}, {"underspan-1%", underspan, 0.01},
	{"sdk", sdk, 1}, {"sdk-1%", sdk, 0.01},
	{"unselected", bystander, 1}, {"empty-hooks", emptyHooks, 1}, {"peer", peer, 1},
}

// traces reports whether the service gets spans.
func (s side) traces() bool { return s.tracer == underspan || s.tracer == sdk || s.tracer == peer }

// stage is all that runs for one sample.
type stage struct {
	// services and agents are cgroups.
	services, agents string
	service, agent   *rig.Server
	ready            time.Duration
	spans            sink
	undo             []func() error
}

// clear may be called again.
func (st *stage) clear() (err error) {
	for _, undo := range slices.Backward(st.undo) {
		err = errors.Join(err, undo())
	}
	st.undo = nil
	return err
}

func (st *stage) cgroup() (string, error) {
	dir, err := rig.NewCgroup("underspan-bench-")
	if err == nil {
		st.undo = append(st.undo, func() error { return os.Remove(dir) })
	}
	return dir, err
}

func (st *stage) start(ctx context.Context, c rig.Command, cgroup string, env ...string) (*rig.Server, error) {
	c.Cgroup, c.Env = cgroup, append(c.Env, env...)
	p, err := rig.Start(ctx, c)
	if err == nil {
		st.undo = append(st.undo, p.Stop)
	}
	return p, err
}

func (st *stage) set(ctx context.Context, s settings, w workload, by side) (err error) {
	if st.services, err = st.cgroup(); err != nil {
		return err
	}
	if st.agents, err = st.cgroup(); err != nil {
		return err
	}
	receiver := httptest.NewServer(&st.spans)
	st.undo = append(st.undo, func() error { receiver.Close(); return nil })
	env := []string{"OTEL_EXPORTER_OTLP_ENDPOINT=" + receiver.URL, "OTEL_EXPORTER_OTLP_PROTOCOL=http/protobuf"}
	if by.ratio < 1 {
		env = append(env, "OTEL_TRACES_SAMPLER=parentbased_traceidratio", fmt.Sprint("OTEL_TRACES_SAMPLER_ARG=", by.ratio))
	}
	if err := st.startServices(ctx, s, w, by, env); err != nil {
		return err
	}

	agent, fence := rig.Command{Env: []string{"UNDERSPAN_HOOKS=" + s.hooks}, Patience: emulatedStart}, st.services
	switch by.tracer {
	case nothing, sdk:
		return nil
	case emptyHooks:
		return st.attachEmptyHooks()
	case bystander:
		if fence, err = st.cgroup(); err == nil {
			_, err = st.start(ctx, place{settings: s, addr: "127.0.0.1:0"}.hello(), fence)
		}
		if err != nil {
			return err
		}
		fallthrough
	case underspan:
		agent.Args = rig.AgentArgs(s.agent, fence)
	case peer:
		agent = st.peer(ctx, generator{s, w, st.service.Addr})
	}
	began := time.Now()
	st.agent, err = st.start(ctx, agent, st.agents, env...)
	st.ready = time.Since(began)
	return err
}

func (st *stage) startServices(ctx context.Context, s settings, w workload, by side, env []string) (err error) {
	p := place{settings: s}
	if w.backend != nil {
		if p.addr, err = freeAddr(); err != nil {
			return err
		}
		backend, err := st.start(ctx, w.backend(p), "")
		if err != nil {
			return err
		}
		p.backend = backend.Addr
	}
	// The default queue overflows under this load, which would spare the SDK a part of the work.
	env = append(slices.Clone(env), "OTEL_BSP_MAX_QUEUE_SIZE=65536", "OTEL_METRICS_EXPORTER=none", "OTEL_LOGS_EXPORTER=none")
	if p.sdk = by.tracer == sdk; !p.sdk {
		env = nil
	}
	p.addr, err = freeAddr()
	for i := 0; err == nil && i < max(w.scale, 1); i++ {
		st.service, err = st.start(ctx, w.service(p), st.services, env...)
	}
	return err
}

// peer describes another agent, which is ready once a request has given a span.
func (st *stage) peer(ctx context.Context, g generator) rig.Command {
	_, port, _ := net.SplitHostPort(g.addr) // It comes from a listener.
	env := strings.NewReplacer("{port}", port, "{pid}", strconv.Itoa(st.service.PID)).Replace(g.peerEnv)
	return rig.Command{Args: []string{g.peer}, Env: strings.Fields(env), Patience: emulatedStart, Probe: func() (string, bool) {
		time.Sleep(3 * time.Second)
		if st.spans.count.Load() > 0 {
			return "", true
		}
		g.connections = 1
		_, _ = g.saturate(ctx, time.Second) // The measurement will meet the same error.
		return "", false
	}}
}
