package helpers

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	defaultInspectorPort = 9229
	// saRestart is a flag of sigaction. libuv sets it for the application's handlers, and Node not for its own.
	saRestart = 0x10000000
	// longestTurn is how long one process may keep others from opening their inspectors.
	longestTurn = 5 * time.Second
)

var (
	nodePermissionOptions = []string{"--permission", "--experimental-permission"}

	// inspectorTurn is held while an inspector is open, as most processes want the same port for it.
	inspectorTurn = make(chan struct{}, 1)
)

// AttachNode loads the helper through Node's inspector. If that is not open, it is opened with SIGUSR1 and closed
// again. The helper works until the result is closed.
func AttachNode(ctx context.Context, p Process) (io.Closer, error) {
	return attach(ctx, p, awaitNodeServer, proveNode, nil, loadIntoNode)
}

// awaitNodeServer spares the tools that run on Node, for which the helper would do nothing.
func awaitNodeServer(ctx context.Context, t *target) error {
	if len(t.listeners()) > 0 {
		return nil
	}
	// A cluster's worker gets its connections from the primary.
	if variable(t.env, "NODE_UNIQUE_ID") != "" {
		return settle(ctx, t)
	}
	return t.AwaitServing(ctx)
}

// inspectorOptions is what Node's options say about its inspector.
type inspectorOptions struct {
	host string
	// port is 0 if Node is to choose one.
	port uint16
	// open is set if it opens as the process starts, and hidden if it does not tell its URL.
	open, hidden bool
}

func readInspectorOptions(words []string) inspectorOptions {
	o := inspectorOptions{host: "127.0.0.1", port: defaultInspectorPort}
	for i, word := range words {
		name, value, inline := strings.Cut(word, "=")
		switch name = strings.ReplaceAll(name, "_", "-"); name {
		case "--inspect", "--inspect-brk", "--inspect-wait":
			o.open = true
		case "--inspect-port", "--debug-port", "--inspect-publish-uid":
			if !inline && i+1 < len(words) {
				value = words[i+1]
			}
		default:
			continue
		}
		if name == "--inspect-publish-uid" {
			o.hidden = !strings.Contains(value, "http")
			continue
		}
		colon := strings.LastIndex(value, ":")
		if port, err := strconv.ParseUint(value[colon+1:], 10, 16); err == nil {
			o.port, value = uint16(port), value[:max(colon, 0)]
		}
		if value != "" {
			o.host = strings.Trim(value, "[]")
		}
	}
	return o
}

func (o inspectorOptions) private() bool {
	address, err := netip.ParseAddr(o.host)
	return o.host == "localhost" || err == nil && address.IsLoopback()
}

// openInspector returns the inspector that is open already, where the options put it.
func (t *target) openInspector(o inspectorOptions) (netip.AddrPort, bool) {
	listeners := t.listeners()
	// Each event loop has an epoll set, and the inspector's is made after that of the application.
	slices.Reverse(listeners)
	for _, l := range listeners {
		if l.address.Port() == o.port || o.port == 0 && o.open && l.epoll != listeners[len(listeners)-1].epoll {
			return l.address, true
		}
	}
	return netip.AddrPort{}, false
}

// proveNode fails unless the inspector is open, or SIGUSR1 would open it and do nothing else.
func proveNode(t *target) error {
	words := t.options(nodeVariable)
	o := readInspectorOptions(words)
	switch _, open := t.openInspector(o); {
	case hasOption(words, nodePermissionOptions...):
		return errors.New("the permission model of Node forbids it")
	case o.hidden:
		return errors.New("--inspect-publish-uid hides its inspector")
	case open:
		return nil
	case !o.private():
		return fmt.Errorf("its inspector would open on %s, where others could reach it", o.host)
	}
	file, flags, err := t.handler(unix.SIGUSR1)
	if err != nil {
		return err
	}
	exe, err := os.Readlink(t.procPath("exe"))
	if err != nil {
		return err
	}
	if flags&saRestart != 0 || file != strings.TrimSuffix(exe, " (deleted)") && !strings.HasPrefix(path.Base(file), "libnode.so") {
		return errors.New("it handles SIGUSR1 itself")
	}
	return nil
}

func loadIntoNode(ctx context.Context, t *target, dir string) error {
	if address, open := t.openInspector(readInspectorOptions(t.options(nodeVariable))); open {
		return t.evaluate(ctx, address, loadingScript(dir, false))
	}

	select {
	case inspectorTurn <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	endTurn := sync.OnceFunc(func() { <-inspectorTurn })
	defer endTurn()
	defer time.AfterFunc(longestTurn, endTurn).Stop()

	// The turn may have been long in coming.
	known := t.epollSets()
	if err := proveNode(t); err != nil {
		return err
	}
	if err := t.signal(unix.SIGUSR1); err != nil {
		return err
	}
	// The application may have chosen another port since it started, but the event loop is a new one.
	var inspector listener
	if err := t.await(ctx, patience, func() error {
		for _, inspector = range t.listeners() {
			if !slices.Contains(known, inspector.epoll) && inspector.address.Addr().IsLoopback() {
				return nil
			}
		}
		return notYet("its inspector did not open; another process may have the port")
	}); err != nil {
		return err
	}
	err := t.evaluate(ctx, inspector.address, loadingScript(dir, true))
	if err == nil {
		err = t.await(ctx, patience, func() error {
			if slices.Contains(t.listeners(), inspector) {
				return notYet("it has not closed it")
			}
			return nil
		})
	}
	if err != nil {
		return fmt.Errorf("its inspector may be left open on %v: %w", inspector.address, err)
	}
	return nil
}

// loadingScript returns an expression whose promise is settled once the helper has run. The inspector may
// interrupt the application anywhere, so that waits for a turn of the event loop.
func loadingScript(dir string, closeInspector bool) string {
	return fmt.Sprintf(`((require) => new Promise((resolve) => require("timers").setImmediate(() => {
  try {
    (%s)(require, undefined, %q);
  } catch {
  } finally {
    resolve();
    if (%t) require("timers").setTimeout(() => process._debugEnd(), 50).unref();
  }
})))(require)`, nodeHelper, dir, closeInspector)
}
