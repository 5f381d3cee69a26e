package agent

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/underspan/underspan/agent/internal/clock"
	"github.com/underspan/underspan/agent/internal/discovery"
	"github.com/underspan/underspan/internal/event"
)

const (
	// tendEvery is how often requests that will never end are dropped, and the fence is looked at.
	tendEvery = 5 * time.Second
	// drainTimeout bounds how long the ring is read after the hooks have stopped.
	drainTimeout = 3 * time.Second
)

func (s *stages) Trace(ctx context.Context, ready func()) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	l, deadline := s.newLoop(), time.Now().Add(helpersWait)
	var scanErr error
	var background sync.WaitGroup
	background.Go(func() { s.samplers.Run(ctx) })
	background.Go(func() {
		defer cancel()
		s.watchCluster(ctx, &background)
		scanErr = s.processes.Run(ctx, func() {
			background.Go(func() {
				if s.awaitHelpers(ctx, deadline) {
					ready()
				}
			})
			background.Go(func() { s.reloader.Run(ctx) })
		})
	})

	var err error
	for tended := time.Now(); err == nil && ctx.Err() == nil; {
		err = l.read()
		if time.Since(tended) >= tendEvery {
			tended = time.Now()
			l.tend()
		}
	}

	cancel()
	background.Wait()
	s.setReady(false)
	s.tracer.Stop()
	if err == nil {
		err = l.drain()
	}
	if err != nil {
		return fmt.Errorf("read the kernel's events: %w", err)
	}
	return scanErr
}

// loop is the state of the goroutine that reads events.
type loop struct {
	*stages
	offset *clock.Offset
	// handler is handle, bound once rather than for each batch.
	handler func(*event.Event)
	// events counts those of the latest batch.
	events     int
	fenceWatch *discovery.FenceWatch
}

func (s *stages) newLoop() *loop {
	l := &loop{stages: s, offset: clock.NewOffset(), fenceWatch: discovery.WatchFence(s.fence)}
	l.handler = l.handle
	return l
}

// read handles one batch.
func (l *loop) read() error {
	l.events = 0
	err := l.tracer.Read(l.handler)
	l.statements.Flush()
	l.correlator.Tick()
	l.metadataQueue.Tick()
	return err
}

func (l *loop) handle(e *event.Event) {
	// Here and not before Read, because the clock may be set while Read waits.
	if l.events++; l.events == 1 {
		l.offset.Update(l.correlator.SetClock)
	}
	if !l.processes.Handle(e) || e.Kind == event.Exit {
		l.correlator.Handle(e)
	}
}

// drain reads what is left in the ring.
func (l *loop) drain() error {
	for began := time.Now(); time.Since(began) < drainTimeout; {
		if err := l.read(); err != nil || l.events == 0 {
			return err
		}
	}
	l.log.Warn("stopping with events unread; their requests have no span")
	return nil
}

func (l *loop) tend() {
	l.correlator.Expire(clock.Boot(), l.tracer.Pending)
	if l.fenceWatch.JustRemoved() {
		l.setReady(false)
		l.log.Error("the fence has been removed, so nothing more is traced; restart the agent, and give --cgroup "+
			"a parent that outlives the service", "cgroup", l.fence)
	}
}
