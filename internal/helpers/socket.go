package helpers

import (
	"context"
	"errors"
	"fmt"
	"net"

	"golang.org/x/sys/unix"
)

// ownPID returns its ID in its own namespace.
func (t *target) ownPID() (uint64, error) {
	status, err := t.proc.NewStatus()
	if n := len(status.NSpids); n > 0 {
		return status.NSpids[n-1], err
	}
	return uint64(t.PID), err
}

// dialUnix connects to a socket of the process's, as its user. The error is a notYet if nothing listens.
func (t *target) dialUnix(ctx context.Context, name string) (conn *net.UnixConn, err error) {
	const closed = notYet("it has not opened its attach socket")
	status, err := t.proc.NewStatus()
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
