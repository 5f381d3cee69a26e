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

	"golang.org/x/sys/unix"
)

// attachFile returns the path of one of the two files by which the JVM is attached to.
func (t *target) attachFile(prefix string) (string, error) {
	pid, err := t.ownPID()
	return fmt.Sprintf("/tmp/%s%d", prefix, pid), err
}

// dialJVM connects to the attach socket. The error is a notYet if nothing listens.
func (t *target) dialJVM(ctx context.Context) (*net.UnixConn, error) {
	name, err := t.attachFile(".java_pid")
	if err != nil {
		return nil, err
	}
	return t.dialUnix(ctx, name)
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
	name, errName := t.attachFile(".attach_pid")
	status, err := t.proc.NewStatus()
	if err := errors.Join(errName, err); err != nil {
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
