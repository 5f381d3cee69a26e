package harness

import (
	"errors"
	"slices"
	"syscall"
	"testing"

	"github.com/underspan/underspan/internal/rig"
)

// Exec starts a service under `underspan exec`, which gets the flags, and waits until it listens. The two share their
// environment and their output, and the PID of both is the agent's. The checks of Finish are waived, since the agent
// ends as its command does.
func (p Place) Exec(t *testing.T, c Command, flags ...string) (*Agent, *Process) {
	t.Helper()
	c.Args = slices.Concat(flags, []string{"--"}, c.Args)
	a := p.startAgent(t, "exec", c)
	a.finished = true
	t.Cleanup(func() {
		if !a.Ended() {
			a.Signal(t, syscall.SIGTERM) // So that it removes its cgroup.
			a.Wait(t)
		}
	})

	service := &Process{Process: a.Process.Process, Name: c.Name, place: p}
	Eventually(t, func() error {
		lines := rig.ReadyLine.FindAllStringSubmatch(a.Stderr.String(), 2)
		if len(lines) < 2 {
			return errors.New("the command has not said where it listens")
		}
		service.Addr = lines[1][1]
		return nil
	})
	return a, service
}
