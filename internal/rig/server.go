package rig

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"time"
)

const startTimeout = time.Minute

// ReadyLine matches what a server logs once it listens, and captures its address.
var ReadyLine = regexp.MustCompile(`\bready\b.*\blisten=(\S+)\s`)

// Command is a server that logs a ReadyLine to standard error.
type Command struct {
	Args []string
	// Env is added to Environ.
	Env []string
	// Cgroup is the directory of the cgroup to start in; "" is the caller's.
	Cgroup string
	Stdout io.Writer
	// Probe, if set, stands in for that line. It is called until it says that the server is ready.
	Probe func() (addr string, ready bool)
	// Patience is how long it may take to start. The default is a minute.
	Patience time.Duration
}

// Server is a running Command. It dies with the caller.
type Server struct {
	*Process
	// Addr is where it listens.
	Addr string
}

// Environ returns the caller's environment, less its OTEL_* and UNDERSPAN_* variables.
func Environ() []string {
	return slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "OTEL_") || strings.HasPrefix(v, "UNDERSPAN_")
	})
}

// Start runs c and waits until it is ready. The context bounds only that wait.
func Start(ctx context.Context, c Command) (*Server, error) {
	cmd := exec.Command(c.Args[0], c.Args[1:]...)
	cmd.Stdout, cmd.Env = c.Stdout, append(Environ(), c.Env...)
	p, err := Spawn(cmd, c.Cgroup)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, cmp.Or(c.Patience, startTimeout))
	defer cancel()
	s := &Server{Process: p}
	if c.Probe == nil {
		s.Addr, err = p.AwaitReady(ctx)
	} else {
		err = p.Await(ctx, func() (ready bool) {
			s.Addr, ready = c.Probe()
			return ready
		})
	}
	if err != nil {
		_ = p.Stop() // Why it was not ready matters more than how it ended.
		return nil, p.failure(fmt.Errorf("not ready: %w", err))
	}
	return s, nil
}

// AwaitReady returns the address in the process's first ReadyLine.
func (p *Process) AwaitReady(ctx context.Context) (addr string, err error) {
	match, err := p.AwaitMatch(ctx, &p.Stderr, ReadyLine)
	if err != nil {
		return "", err
	}
	return match[1], nil
}
