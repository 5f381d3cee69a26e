package agent

import (
	"context"
	"errors"
	"slices"
	"time"
)

const (
	// helpersWait bounds how long ready waits for the helpers, counted from when the kernel's side is loaded.
	helpersWait  = 20 * time.Second
	helpersEvery = 10 * time.Millisecond
)

// guardHelpers lets helpers be attached in these runtimes, where the pod allows it.
func (s *stages) guardHelpers(runtimes []string) {
	s.tracer.GuardHelpers(func(pid uint32, runtime string) (<-chan struct{}, error) {
		if !slices.Contains(runtimes, runtime) {
			return nil, errors.New("attach_helpers leaves out " + runtime)
		}
		return s.processes.MayEnter(pid)
	})
}

// awaitHelpers returns once each process that can have its helper now has it, or at the deadline. It reports false if
// ctx has ended.
func (s *stages) awaitHelpers(ctx context.Context, deadline time.Time) bool {
	for ctx.Err() == nil {
		pending := s.tracer.PendingHelpers()
		if pending == 0 {
			return true
		}
		if time.Now().After(deadline) {
			s.log.Warn("going on while helpers are still being attached; underspan status says where", "processes", pending)
			return true
		}
		time.Sleep(helpersEvery)
	}
	return false
}
