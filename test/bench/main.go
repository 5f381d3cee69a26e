// Bench measures what tracing costs: the CPU that a request takes in the service and the agent together,
// against the same service with no agent on the machine. `make bench` builds and runs it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"regexp"
	"slices"
	"time"

	"github.com/underspan/underspan/internal/rig"
)

const (
	idleProcesses = 100
	idleTime      = 20 * time.Second
)

type settings struct {
	agent, hooks, peer, peerEnv string
	// These are folders: of the programs, of this source, and for temporary files.
	bin, source, scratch      string
	rounds, connections, rate int
	duration                  time.Duration
	programs                  bool
	workloads, sides          *regexp.Regexp
}

func main() {
	s := settings{workloads: regexp.MustCompile(""), sides: regexp.MustCompile("")}
	flag.StringVar(&s.agent, "agent", "underspan", "the agent's executable")
	flag.StringVar(&s.source, "source", "test/bench", "the folder of the benchmark's source")
	flag.StringVar(&s.hooks, "hooks", "auto", "the agent's --hooks")
	flag.StringVar(&s.peer, "peer", "", "another agent's executable, to be measured too; only in a guest")
	flag.StringVar(&s.peerEnv, "peer-env", "", "its variables, as NAME=VALUE with spaces between; {port} and {pid} are the service's")
	flag.IntVar(&s.rounds, "rounds", 3, "runs of each side")
	flag.IntVar(&s.connections, "connections", 32, "requests in flight")
	flag.IntVar(&s.rate, "rate", 2000, "requests a second at which latency is measured; 0 leaves that out")
	flag.DurationVar(&s.duration, "duration", 3*time.Second, "measured time of each run, in whole seconds")
	flag.BoolVar(&s.programs, "programs", false, "print the runs and the time of each BPF program")
	flag.TextVar(s.workloads, "run", s.workloads, "run only the workloads that match this `regexp`")
	flag.TextVar(s.sides, "sides", s.sides, "beside untraced, run only the sides that match this `regexp`")
	flag.Parse()

	rig.Main(func(ctx context.Context, dir string) (err error) {
		if err := s.check(); err != nil {
			return err
		}
		s.bin = dir
		if s.scratch, err = os.MkdirTemp("", "underspan-bench-"); err != nil {
			return err
		}
		defer os.RemoveAll(s.scratch)
		if err := s.prepare(ctx); err != nil {
			return err
		}
		return run(ctx, s)
	})
}

func (s settings) check() error {
	switch {
	case s.rounds < 1 || s.connections < 1:
		return errors.New("-rounds and -connections must be at least 1")
	case s.duration < time.Second || s.duration%time.Second != 0:
		return errors.New("-duration must be a whole number of seconds, at least 1")
	case s.peer != "" && os.Getenv("UNDERSPAN_TEST_GUEST") == "":
		return errors.New("a peer cannot be fenced, so -peer works only under scripts/guest")
	case !s.workloads.MatchString("idle") && !slices.ContainsFunc(workloads, func(w workload) bool { return s.workloads.MatchString(w.name) }):
		return fmt.Errorf("no workload matches %q", s.workloads)
	}
	return nil
}

func run(ctx context.Context, s settings) error {
	fmt.Println(machine())
	spread := "range"
	if s.rounds >= quartileRounds {
		spread = "middle half"
	}
	fmt.Printf("%d requests in flight, %d rounds of %s, p99 at %d a second. Medians, with the %s in brackets.\n",
		s.connections, s.rounds, s.duration, s.rate, spread)
	for _, w := range workloads {
		if !s.workloads.MatchString(w.name) {
			continue
		}
		results, err := compare(ctx, s, w)
		if err != nil {
			return fmt.Errorf("%s: %w", w.name, err)
		}
		if err := printReport(os.Stdout, w.name, results, s.programs); err != nil {
			return err
		}
	}
	if !s.workloads.MatchString("idle") {
		return nil
	}
	idle, share, err := measureIdle(ctx, s)
	if err != nil {
		return fmt.Errorf("idle: %w", err)
	}
	fmt.Printf("\nidle, with %d traced processes: %.2f%% of a core, ready in %.2f s, peak RSS %.1f MB, maps %.1f MB\n",
		idleProcesses, 100*share, idle.ready.Seconds(), float64(idle.agentRSS)/1e6, float64(idle.mapBytes)/1e6)
	return nil
}

// result has a sample for each round.
type result struct {
	side
	samples []sample
}

// compare returns the untraced side first. Every other round runs backwards, so that drift in the machine favours no side.
func compare(ctx context.Context, s settings, w workload) ([]*result, error) {
	var results []*result
	for _, by := range sides {
		unfit := by.tracer == sdk && w.noSDK || by.tracer == peer && s.peer == "" || !by.traces() && w.name != workloads[0].name
		if by.tracer == nothing || !unfit && s.sides.MatchString(by.name) {
			results = append(results, &result{side: by})
		}
	}
	order := slices.Clone(results)
	for range s.rounds {
		for _, r := range order {
			one, err := measure(ctx, s, w, r.side)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", r.name, err)
			}
			r.samples = append(r.samples, one)
		}
		slices.Reverse(order)
	}
	return results, nil
}
