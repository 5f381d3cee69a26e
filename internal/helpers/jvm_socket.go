package helpers

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// attachFile returns the path of one of the two files by which the JVM is attached to.
func (t *target) attachFile(prefix string) (string, procfs.ProcStatus, error) {
	status, err := t.proc.NewStatus()
	pid := uint64(t.PID)
	if n := len(status.NSpids); n > 0 {
		pid = status.NSpids[n-1]
	}
	return fmt.Sprintf("/tmp/%s%d", prefix, pid), status, err
}

// dialJVM connects to the attach socket. The error is a notYet if nothing listens.
func (t *target) dialJVM(ctx context.Context) (conn *net.UnixConn, err error) {
	const closed = notYet("it has not opened its attach socket")
	name, status, err := t.attachFile(".java_pid")
	if err != nil {
		return nil, err
	}
	socket, err := t.open(name, unix.O_PATH|unix.O_NOFOLLOW)
	if err != nil {
		return nil, closed
	}
	defer socket.Close()
	// A JVM admits only its own user, and the root of its own user namespace.
	err = onSpareThread(func() (err error) {
		const unchanged = ^uintptr(0)
		for _, call := range [][2]uintptr{{unix.SYS_SETRESGID, uintptr(status.GIDs[1])}, {unix.SYS_SETRESUID, uintptr(status.UIDs[1])}} {
			if _, _, errno := unix.RawSyscall(call[0], unchanged, call[1], unchanged); errno != 0 {
				return fmt.Errorf("act as its user, which needs CAP_SETUID and CAP_SETGID: %w", errno)
			}
		}
		conn, err = new(net.Dialer).DialUnix(ctx, "unix", nil, &net.UnixAddr{Name: pathOf(socket), Net: "unix"})
		return err
	})
	if errors.Is(err, unix.ECONNREFUSED) {
		return nil, closed
	}
	if err != nil {
		return nil, err
	}
	if peerOf(conn) != t.PID {
		return nil, errors.Join(fmt.Errorf("another process listens on its %s", name), conn.Close())
	}
	return conn, nil
}

func peerOf(conn *net.UnixConn) (pid int) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // If it fails, the peer is nobody.
			if peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				pid = int(peer.Pid)
			}
		})
	}
	return pid
}

// dispatchesSignals reports whether the JVM has started far enough to act on SIGQUIT. Newer ones set a handler before
// that, which drops the signal. Java 8 does not, and may not name its threads.
func (t *target) dispatchesSignals(library string) bool {
	if path.Base(path.Join(library, "../..")) != "lib" {
		return true
	}
	threads, _ := filepath.Glob(t.procPath("task/*/comm"))
	return slices.ContainsFunc(threads, func(thread string) bool {
		name, _ := os.ReadFile(thread) // It may have ended.
		return bytes.HasPrefix(name, []byte("Signal Dispatch"))
	})
}

// openAttachSocket signals the JVM, once it is sure that the JVM's own handler will take the signal. With -Xrs
// there is none, and SIGQUIT would end it.
func (t *target) openAttachSocket(ctx context.Context) (conn *net.UnixConn, err error) {
	if err := t.await(ctx, startup, func() (err error) {
		if conn, err = t.dialJVM(ctx); !errors.As(err, new(notYet)) {
			return err
		}
		file, _, err := t.handler(unix.SIGQUIT)
		if err == nil && path.Base(file) != "libjvm.so" {
			err = errors.New("it handles SIGQUIT itself")
		}
		if err == nil && !t.dispatchesSignals(file) {
			err = notYet("it is still starting")
		}
		return err
	}); conn != nil || err != nil {
		return conn, err
	}

	// Without this file the signal asks for a thread dump.
	name, status, err := t.attachFile(".attach_pid")
	if err != nil {
		return nil, err
	}
	tmp, err := t.open(path.Dir(name), unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	defer tmp.Close()
	remove := func() { _ = unix.Unlinkat(int(tmp.Fd()), path.Base(name), 0) } // There may be none.
	remove()
	trigger, err := openReadable(tmp, path.Base(name), unix.O_CREAT|unix.O_EXCL)
	if err != nil {
		return nil, fmt.Errorf("write to its /tmp: %w", err)
	}
	defer remove()
	if err := errors.Join(trigger.Chown(int(status.UIDs[1]), int(status.GIDs[1])), trigger.Close()); err != nil {
		return nil, err
	}
	if err := t.signal(unix.SIGQUIT); err != nil {
		return nil, err
	}
	err = t.await(ctx, patience, func() (err error) {
		conn, err = t.dialJVM(ctx)
		return err
	})
	return conn, err
}

// askJVM sends a command with up to three arguments, and returns the answer after its status.
func askJVM(ctx context.Context, dial func(context.Context) (*net.UnixConn, error), command ...string) (string, error) {
	conn, err := dial(ctx)
	if err != nil {
		return "", err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	// The protocol's version comes first.
	if _, err := io.WriteString(conn, "1\x00"+strings.Join(command, "\x00")+strings.Repeat("\x00", 5-len(command))); err != nil {
		return "", err
	}
	answer, err := io.ReadAll(io.LimitReader(conn, maxAnswer))
	text, ok := strings.CutPrefix(string(answer), "0\n")
	if err == nil && !ok {
		err = fmt.Errorf("the JVM answered %.200q", strings.Join(strings.Fields(text), " "))
	}
	return text, err
}
