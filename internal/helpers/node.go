package helpers

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	oldestNode = 18
	// workerVariable is in the environment of a cluster's workers.
	workerVariable = "NODE_UNIQUE_ID"
	// saRestart is a flag of sigaction. libuv sets it for the application's handlers, and Node not for its own.
	saRestart = 0x10000000
)

var (
	nodePermissionOptions = []string{"--permission", "--experimental-permission"}

	// One of inspectorTurns is held while an inspector is open. Processes that want the same port get the same one.
	inspectorTurns = []turn{make(turn, 1), make(turn, 1), make(turn, 1)}
)

// nodeTarget is a Node process whose inspector has been found.
type nodeTarget struct {
	*target
	memory    *os.File
	inspector inspector
}

// passing is a cause that is waited out for a while, and then postpones the attach.
type passing string

func (e passing) Error() string   { return string(e) }
func (e passing) Unwrap() []error { return []error{notYet(e), ErrPostponed} }

// AttachNode loads the helper through Node's inspector, and returns once it is at work. If the inspector is not open,
// it is opened with SIGUSR1 and closed again. The helper works until the result is closed.
func AttachNode(ctx context.Context, p Process) (io.Closer, error) {
	t, err := openTarget(ctx, p)
	if err != nil {
		return nil, err
	}
	defer t.root.Close()
	if t.preloaded() {
		return nil, ErrPreloaded
	}
	if err := awaitNodeServer(ctx, t); err != nil {
		return nil, err
	}
	n := &nodeTarget{target: t}
	if n.memory, err = os.Open(t.procPath("mem")); err != nil {
		return nil, fmt.Errorf("read the settings of its inspector, which needs CAP_SYS_PTRACE: %w", err)
	}
	defer n.memory.Close()
	if err := t.await(ctx, startup, n.identify); err != nil {
		return nil, err
	}
	var state inspectorState
	if err := t.await(ctx, startup, func() (err error) {
		state, err = n.prove()
		return err
	}); err != nil {
		return nil, err
	}

	endTurn, err := n.takeTurn(ctx, state.port)
	if err != nil {
		return nil, err
	}
	defer endTurn()
	return n.load(ctx)
}

// awaitNodeServer spares the tools that run on Node, for which the helper would do nothing.
func awaitNodeServer(ctx context.Context, t *target) error {
	// A cluster's worker gets its connections from the primary.
	if variable(t.env, workerVariable) != "" && len(t.listeners()) == 0 {
		return settle(ctx, t)
	}
	return t.awaitServer(ctx)
}

// identify finds the inspector.
func (n *nodeTarget) identify() error {
	if hasOption(n.options(nodeVariable), nodePermissionOptions...) {
		return errors.New("the permission model of Node forbids it")
	}
	exe, errExe := os.Readlink(n.procPath("exe"))
	mappings, errMaps := n.proc.ProcMaps()
	if err := errors.Join(errExe, errMaps); err != nil {
		return err
	}
	statics := readStatics(n.memory, mappings, exe)
	if major := majorVersion(statics); major != 0 && major < oldestNode {
		return fmt.Errorf("it runs Node %d, and the helper needs %d or later", major, oldestNode)
	}
	var err error
	if n.inspector, err = findInspector(statics); err != nil {
		// Node makes its inspector just before it sets the handler.
		if errHandler := n.proveHandler(); errHandler != nil {
			return errHandler
		}
		return notYet(err.Error())
	}
	return nil
}

// prove fails unless the process can take a visit now, and its inspector is open or may be opened.
func (n *nodeTarget) prove() (inspectorState, error) {
	state, err := n.inspector.state(n.memory)
	switch idle, running := n.mainThread(n.inspector); {
	case err != nil:
		return state, err
	case n.inspector.Hidden:
		return state, errors.New("--inspect-publish-uid hides its inspector")
	case !n.loopHasRun(n.inspector):
		return state, passing("it is still starting")
	case !idle && !running || state.pending:
		return state, passing("its event loop is blocked")
	}
	if err := n.proveRoom(); err != nil || state.open {
		return state, err
	}
	return state, n.proveSignal(state)
}

// proveSignal fails unless SIGUSR1 would open the inspector on loopback, and do nothing else.
func (n *nodeTarget) proveSignal(state inspectorState) error {
	// A name could stand for any address.
	if address, err := netip.ParseAddr(state.host); err != nil || !address.IsLoopback() {
		return fmt.Errorf("its inspector would open on %.64q, where others could reach it", state.host)
	}
	if err := n.proveHandler(); err != nil {
		// Node has started, so a handler that is missing is not going to come.
		return errors.New(err.Error())
	}
	if !n.awaitsSignal(n.inspector) {
		return passing("Node's thread for SIGUSR1 is not waiting for it")
	}
	if n.hasWorkers() {
		return errors.New("it is a cluster's primary, which would pass the signal on to its workers; each of those is attached to by itself")
	}
	return nil
}

func (n *nodeTarget) proveHandler() error {
	file, flags, err := n.handler(unix.SIGUSR1)
	if err != nil {
		return err
	}
	exe, err := os.Readlink(n.procPath("exe"))
	if err == nil && (flags&saRestart != 0 || !isNodesFile(file, exe)) {
		err = errors.New("it handles SIGUSR1 itself")
	}
	return err
}

// inNetwork calls f so that the sockets and processes that it makes belong to the process's network namespace.
func (t *target) inNetwork(f func() error) error {
	return onSpareThread(func() error {
		if err := enterNamespace(t.procPath("ns/net"), unix.CLONE_NEWNET); err != nil {
			return fmt.Errorf("enter its network namespace, which needs CAP_SYS_ADMIN: %w", err)
		}
		return f()
	})
}

// rehearse listens where the inspector is going to, and connects to that.
func rehearse(ctx context.Context, address netip.AddrPort) error {
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(address))
	if errors.Is(err, unix.EADDRINUSE) {
		return postponed(fmt.Sprintf("its inspector's port is taken, at %v", address))
	}
	if err == nil {
		defer listener.Close()
		var conn net.Conn
		if conn, err = (&net.Dialer{Timeout: time.Second}).DialTCP(ctx, "tcp", netip.AddrPort{}, endOf(listener.Addr())); err == nil {
			return conn.Close()
		}
	}
	return postponed(fmt.Sprintf("its inspector could not be reached at %v: %v", address, err))
}

func (n *nodeTarget) takeTurn(ctx context.Context, port uint16) (end func(), err error) {
	var network unix.Stat_t
	if err := unix.Stat(n.procPath("ns/net"), &network); err != nil {
		return nil, err
	}
	return inspectorTurns[(network.Ino+uint64(port))%uint64(len(inspectorTurns))].take(ctx)
}

// load has a visitor load the helper, and returns its lifeline.
func (n *nodeTarget) load(ctx context.Context) (_ io.Closer, err error) {
	marked := n.markedDirectories()
	defer func() {
		for _, dir := range marked {
			if err == nil {
				removeMarked(dir, n.markName())
			}
			dir.Close()
		}
	}()
	return n.lend(func(dir *os.File, line *lifeline) error {
		// The helper reads this byte as it starts, which tells the visitor so.
		if _, err := line.fifo.Write([]byte{0}); err != nil {
			return err
		}
		return n.sendVisitor(ctx, dir, func() (errand, error) { return n.plan(ctx, len(marked) > 0) })
	})
}

// plan makes the checks once more, as the turn may have been long in coming. wasSignalled says that an earlier visitor
// has not seen the inspector closed.
func (n *nodeTarget) plan(ctx context.Context, wasSignalled bool) (errand, error) {
	var e errand
	err := n.await(ctx, time.Second, func() error {
		e = errand{Inspector: n.inspector, Checked: time.Now()}
		state, err := n.prove()
		if err != nil {
			return err
		}
		if state.open {
			listeners := n.listeners()
			i := slices.IndexFunc(listeners, func(l listener) bool { return l.address.Port() == state.port && l.epoll != n.inspector.Epoll })
			if i < 0 {
				return passing("its inspector does not listen")
			}
			e.Host, e.Close = listeners[i].address.Addr(), wasSignalled
			return nil
		}
		e.Host, e.Signal, e.Close, e.AnyPort = netip.MustParseAddr(state.host), true, true, state.port == 0
		return n.inNetwork(func() error { return rehearse(ctx, netip.AddrPortFrom(e.Host, state.port)) })
	})
	return e, err
}
