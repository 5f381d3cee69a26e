package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	h "github.com/underspan/underspan/test/internal/harness"
)

// roundsRow is a service like nodeRelay that outlives many agents.
type roundsRow struct {
	name string
	// start does not wait for it.
	start func(t *testing.T, place h.Place, name, backend string) *h.Process
	// way is the first segment of the paths that load it.
	way string
	// slack is how many more bytes it may have in use after a collection, whatever the rounds.
	slack int
	// entered counts the attaches that it shows signs of. It is nil if it shows none.
	entered func(service *h.Process) int
	// check looks at it once all agents are gone.
	check func(t *testing.T, service *h.Process)
}

var roundsRows []roundsRow

func init() {
	for _, version := range javaVersions() {
		roundsRows = append(roundsRows, roundsRow{
			name: fmt.Sprint("java-", version), way: "pool", slack: 2 << 20, check: expectQuiet,
			start: func(t *testing.T, place h.Place, name, backend string) *h.Process {
				return startJava(t, place, strainedJava(t, version, name, backend, nil))
			},
		})
	}
	for _, version := range nodeVersions() {
		roundsRows = append(roundsRows, roundsRow{
			name: nodeName(version), way: "http", slack: 1 << 20, entered: notices, check: expectClosed,
			start: func(t *testing.T, place h.Place, name, backend string) *h.Process {
				return place.Start(t, troubledNode(t, version, name, backend, "", "--expose-gc"))
			},
		})
	}
}

// awaitStep is Eventually for a moment that must not be missed by much.
func awaitStep(t *testing.T, reached func() bool) {
	t.Helper()
	for began := time.Now(); !reached(); time.Sleep(time.Millisecond) {
		if time.Since(began) > 2*h.Patience {
			t.Fatal("the attach did not get that far")
		}
	}
}

// steadyLoad makes one request after another on a connection, until stop is set.
type steadyLoad struct {
	requests int
	longest  time.Duration
	err      error
}

func (l *steadyLoad) run(conn *h.Conn, path string, stop *atomic.Bool) {
	for ; l.err == nil && !stop.Load(); l.requests++ {
		began := time.Now()
		call, err := conn.Try(h.Request{Path: path}, 0)
		if l.err = err; err == nil && (call.Status != 200 || !strings.Contains(string(call.Answer), "Digest")) {
			l.err = fmt.Errorf("it answered %d %.200q", call.Status, call.Answer)
		}
		l.longest = max(l.longest, time.Since(began))
	}
}

// footprint is what a service holds. Pools make its connections come and go, so those are counted apart.
type footprint struct{ threads, files, sockets int }

func footprintOf(t *testing.T, service *h.Process) footprint {
	f := footprint{threads: len(service.Threads(t))}
	names, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", service.PID))
	for _, name := range names {
		if link, err := os.Readlink(name); strings.HasPrefix(link, "socket:") {
			f.sockets++
		} else if err == nil {
			f.files++
		}
	}
	return f
}

// pooledSockets is how many more connections a service may have kept.
const pooledSockets = 8

// TestRoundsOfAttachingAndKilling runs all rows side by side, since the agent's start is most of a round. Of every four
// agents, three are killed once all helpers are at work, and one in the middle of an attach.
func TestRoundsOfAttachingAndKilling(t *testing.T) {
	h.Long(t)
	t.Parallel()
	rounds := h.Rounds(100, 4, 3)
	if _, err := fmt.Sscan(os.Getenv("UNDERSPAN_TEST_ROUNDS"), &rounds); err == nil && rounds < 3 {
		t.Fatal("UNDERSPAN_TEST_ROUNDS must be at least 3")
	}
	place, _ := h.TwoHosts(t)
	outside, own, backend := h.Place{Fence: place.Fence}, h.NewFence(t), place.Backend(t).Addr
	services := make([]*h.Process, len(roundsRows))
	for i, row := range roundsRows {
		services[i] = row.start(t, place, row.name, backend)
	}
	var stop atomic.Bool
	var loading sync.WaitGroup
	loads := make([]steadyLoad, len(services))
	defer loading.Wait()
	defer stop.Store(true)
	for i, service := range services {
		path := "/" + roundsRows[i].way + "/echo/load"
		service.Ready(t).Load(t, 8, 200, func(int) h.Request { return h.Request{Path: path} })
		conn := service.Connect(t)
		loading.Go(func() { loads[i].run(conn, path, &stop) })
	}
	entered := func() (n int) {
		for i, row := range roundsRows {
			if row.entered != nil {
				n += row.entered(services[i])
			}
		}
		return n
	}

	// The first rounds leave what stays for good: the helper, and the code that was compiled for it.
	settled := max(1, rounds/10)
	before, memory, resident := make([]footprint, len(services)), make([]int, len(services)), make([]int, len(services))
	for round := 1; round <= rounds; round++ {
		if round%4 == 3 {
			// A different service is in the middle each time.
			want := entered() + 1 + round/4%len(nodeVersions())
			agent := unwaitedAgent(t, place, own)
			awaitStep(t, func() bool { return entered() >= want })
			killMembers(t, own, "")
			agent.Wait(t)
			continue
		}
		agent := outside.Agent(t, "--attach-helpers")
		path, calls := fmt.Sprint("/echo/round-", round), make([]h.Call, len(services))
		for i, service := range services {
			awaitNote(t, agent, service, "")
			calls[i] = service.Do(t, h.Traced("/%s%s", roundsRows[i].way, path))
		}
		for i, service := range services {
			agent.Expect(t, calls[i].Caller, relayed(service.Name, roundsRows[i].way, path, "helper"))
			if memory[i] == 0 && round >= settled {
				before[i], memory[i], resident[i] = footprintOf(t, service), command(t, service, "memory"), service.Memory(t)
			}
		}
		agent.Kill()
	}

	stop.Store(true)
	loading.Wait()
	for i, row := range roundsRows {
		t.Run(row.name, func(t *testing.T) {
			service, load := services[i], loads[i]
			h.Check(t, load.err)
			var after footprint
			h.Eventually(t, func() error {
				after = footprintOf(t, service)
				if after.threads > before[i].threads || after.files > before[i].files || after.sockets > before[i].sockets+pooledSockets {
					return fmt.Errorf("it had %+v, and has %+v", before[i], after)
				}
				return nil
			})
			grown := command(t, service, "memory") - memory[i]
			if grown > row.slack {
				t.Errorf("it uses %d bytes more", grown)
			}
			row.check(t, service)
			t.Logf("%d rounds, %d requests, the slowest in %v; from %+v to %+v; %+d kB in use, %+d kB resident",
				rounds, load.requests, load.longest.Round(time.Millisecond), before[i], after, grown>>10, (service.Memory(t)-resident[i])>>10)
		})
	}
}
