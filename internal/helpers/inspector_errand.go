package helpers

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// VisitorName is the name of a process that sees one attach to Node through. It is also in bpf/hooks/processes.h.
//
// Once the signal is sent, the inspector stays open until somebody connects and closes it. So that is not left to the
// agent, which may be killed or frozen at any step, with its whole cgroup. A visitor is the agent's own executable,
// started in the application's network namespace and moved to its cgroups, so that it shares the application's fate.
const VisitorName = "underspan-visit"

// The descriptors that a visitor is started with: the socket to the agent, the process's directory in /proc, and that
// of the lifeline.
const (
	agentDescriptor = 3 + iota
	processDescriptor
	directoryDescriptor
)

// longestVisit is how long the agent waits for a visitor, and a visitor for its errand.
const longestVisit = 30 * time.Second

// errand is what the agent tells a visitor, once that is in place.
type errand struct {
	Inspector inspector
	Host      netip.Addr
	// AnyPort is set if Node chooses the port.
	Signal, Close, AnyPort bool
	// Checked is when the checks began.
	Checked time.Time
}

// visitorNews is what a visitor tells the agent: that it is ready, each connection, and the end. The agent answers
// the first with an errand, and a connection with any value.
type visitorNews struct {
	From, To        netip.AddrPort
	Done, Postponed bool
	Error           string
}

// sendVisitor starts a visitor, gives it the errand that plan returns, and waits for its end. It goes on by itself if
// this returns early.
func (n *nodeTarget) sendVisitor(ctx context.Context, dir *os.File, plan func() (errand, error)) error {
	conn, visitor, err := n.startVisitor(dir)
	if err != nil {
		return err
	}
	defer conn.Close()
	// Until it is reaped, its ID is no other's.
	defer func() { go func() { _ = visitor.Wait() }() }()
	_ = conn.SetDeadline(time.Now().Add(longestVisit)) // It is open.
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	in, out := json.NewDecoder(conn), json.NewEncoder(conn)
	if err := in.Decode(new(visitorNews)); err != nil {
		return postponed("the process that was to visit its inspector did not start: " + err.Error())
	}
	if err := n.withCgroups(func(groups []cgroup) (err error) {
		for i := 0; err == nil && i < len(groups); i++ {
			err = groups[i].join(visitor.Process.Pid)
		}
		return err
	}); err != nil {
		return err
	}
	e, err := plan()
	if err != nil {
		return err
	}
	for answer := any(e); ; answer = true {
		var news visitorNews
		// A visitor that has not waited for the answer has said more.
		_ = out.Encode(answer)
		switch err := in.Decode(&news); {
		case err != nil:
			return n.unfinished(e, err)
		case !news.Done:
			n.Visiting(news.From, news.To)
		case news.Postponed:
			return postponed(news.Error)
		case news.Error != "":
			return errors.New(news.Error)
		default:
			return nil
		}
	}
}

// unfinished describes a visit whose end the agent has not seen.
func (n *nodeTarget) unfinished(e errand, cause error) error {
	text := "the process that visited its inspector was ended"
	if errors.Is(cause, os.ErrDeadlineExceeded) {
		text = "its event loop has not turned for " + longestVisit.String()
	}
	if state, _ := n.inspector.state(n.memory); state.open && e.Close {
		text += fmt.Sprint(", and that inspector is still open at ", netip.AddrPortFrom(e.Host, state.port))
	}
	return postponed(text)
}

func (n *nodeTarget) startVisitor(dir *os.File) (net.Conn, *exec.Cmd, error) {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, err
	}
	ours, theirs := os.NewFile(uintptr(pair[0]), VisitorName), os.NewFile(uintptr(pair[1]), VisitorName)
	defer ours.Close()
	defer theirs.Close()
	conn, err := net.FileConn(ours)
	if err != nil {
		return nil, nil, err
	}
	visitor := &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{VisitorName, strconv.Itoa(n.PID), dir.Name()}, Env: []string{"GOMAXPROCS=1"}, Dir: "/",
		ExtraFiles: []*os.File{theirs, n.Dir, dir}, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	if err := n.inNetwork(visitor.Start); err != nil {
		return nil, nil, errors.Join(err, conn.Close())
	}
	return conn, visitor, nil
}
