package harness

import (
	"net/rpc"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/underspan/underspan/test/internal/scripted"
)

// Peer is a scripted peer: a Go process that makes the system calls that a test orders.
type Peer struct {
	*Process
	client *rpc.Client
}

// Peer starts one.
func (p Place) Peer(t *testing.T, name string) *Peer {
	t.Helper()
	results, w, err := os.Pipe()
	Check(t, err)
	defer w.Close()
	t.Cleanup(func() { results.Close() })
	process := p.Start(t, Command{Name: name, Args: []string{Bin("peer")}, Tweak: func(cmd *exec.Cmd) { cmd.Stdout = w }})
	return &Peer{process.Ready(t), rpc.NewClient(scripted.Pipes{Reader: results, WriteCloser: process.Stdin})}
}

// Begin gives an order, and returns a function that waits for its result.
func (p *Peer) Begin(t *testing.T, order scripted.Order) func() scripted.Result {
	var result scripted.Result
	call := p.client.Go(scripted.Method, order, &result, nil)
	return func() scripted.Result {
		t.Helper()
		select {
		case <-call.Done:
			Check(t, call.Error)
		case <-time.After(Patience):
			t.Fatalf("%s is stalled in %s on descriptor %d", p.Name, order.Op, order.FD)
		}
		return result
	}
}

// Do carries out an order that must succeed.
func (p *Peer) Do(t *testing.T, order scripted.Order) scripted.Result {
	t.Helper()
	result := p.Begin(t, order)()
	if result.Errno != 0 {
		t.Fatalf("%s in %s: %v", order.Op, p.Name, result.Errno)
	}
	return result
}
