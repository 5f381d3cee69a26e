package helpers

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

var (
	// jvmMakingCache runs no application, and jvmRecording notes what one loads. With a helper, it would write no cache
	// or one that holds the helper's changes.
	jvmMakingCache = regexp.MustCompile(`Xshare:dump|\+DumpSharedSpaces|AOTMode=create`)
	jvmRecording   = regexp.MustCompile(`ArchiveClassesAtExit=\S|\+RecordDynamicDumpInfo|DumpLoadedClassList=\S|AOTMode=record|` +
		`AOTCacheOutput=\S|AOTConfiguration=\S`)
	errWritesCache = errors.New("it is writing a class-data or AOT cache, which the helper would spoil")
)

// ErrPostponed is in an error whose cause may pass, so that another try is worth it. Any other refusal is for good.
var ErrPostponed = errors.New("not now")

// postponed is such a cause.
type postponed string

func (e postponed) Error() string { return string(e) }
func (e postponed) Unwrap() error { return ErrPostponed }

// AttachJVM puts the helper to work, and returns once it is. The first agent loads a resident through HotSpot's attach
// socket, and all give their helpers to that. The helper works until the result is closed. That has a method Err, which
// says if it has turned itself off.
func AttachJVM(ctx context.Context, p Process) (io.Closer, error) {
	t, err := openTarget(ctx, p)
	if err != nil {
		return nil, err
	}
	defer t.root.Close()
	if t.preloaded() {
		r, err := t.awaitResident(ctx)
		if err != nil {
			return nil, ErrPreloaded
		}
		return r, nil
	}
	r := t.findResident()
	if r == nil {
		if r, err = t.loadResident(ctx); err != nil {
			return nil, err
		}
	}
	answer, err := r.order(ctx, t, jar, mayPatch)
	if err = cmp.Or(err, answer.err()); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// awaitResident also waits until that has dealt with any order that it was started with.
func (t *target) awaitResident(ctx context.Context) (r *resident, err error) {
	err = t.await(ctx, startup, func() error {
		if r = t.findResident(); r != nil && r.read().state != "" {
			return nil
		} else if r != nil {
			r.Close()
		}
		return notYet("its helper has not started")
	})
	return r, err
}

func (t *target) loadResident(ctx context.Context) (*resident, error) {
	if err := settle(ctx, t); err != nil {
		return nil, err
	}
	if err := t.await(ctx, startup, func() error { return proveJVM(t) }); err != nil {
		return nil, err
	}
	dir, remove, err := t.makeDirectory()
	if err != nil {
		return nil, err
	}
	defer remove()
	if err := errors.Join(writeReadable(dir, jarName, jar), writeReadable(dir, jvmLifeline, []byte(lifelineMagic)), ctx.Err()); err != nil {
		return nil, err
	}
	// What a signal has begun must be finished, also if the agent is stopping.
	lasting, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(grace, cancel) })()
	if err := loadIntoJVM(lasting, t, dir.Name()); err != nil {
		return nil, err
	}
	return t.awaitResident(ctx)
}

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

func (t *target) mappedNamed(pattern string) string {
	return t.mapped(func(m *procfs.ProcMap) bool { return strings.Contains(m.Pathname, pattern) })
}

// proveJVM fails unless the process runs HotSpot, and that allows attaching.
func proveJVM(t *target) error {
	words, library := t.options(jvmVariables...), t.mappedNamed("/libjvm.so")
	switch {
	case library == "":
		return notYet("it has not loaded a JVM")
	case t.mappedNamed("/libj9vm") != "":
		return errors.New("OpenJ9 cannot be attached to")
	case slices.Contains(words, "-XX:+DisableAttachMechanism") || t.countersForbidAttaching():
		return errors.New("-XX:+DisableAttachMechanism forbids it")
	case jvmMakingCache.MatchString(strings.Join(words, " ")):
		return errWritesCache
	case t.has(library) && !t.has(path.Join(library, "../../libinstrument.so")):
		return errors.New("it lacks the module java.instrument")
	}
	return nil
}

func (t *target) has(name string) bool {
	f, err := t.open(name, unix.O_PATH)
	return err == nil && f.Close() == nil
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

// countersForbidAttaching looks in the JVM's performance counters, which also reflect options that came from a file.
func (t *target) countersForbidAttaching() bool {
	f, err := t.open(t.mappedNamed("/hsperfdata_"), unix.O_RDONLY)
	if err != nil {
		return false
	}
	defer f.Close()
	counters, _ := io.ReadAll(io.LimitReader(f, maxAnswer)) // What cannot be read forbids nothing.
	return forbidsAttaching(counters)
}

func forbidsAttaching(counters []byte) bool {
	// A counter's name follows a header, which ends with the offset of the value.
	const header = 20
	name := bytes.Index(counters, []byte("sun.rt.jvmCapabilities\x00"))
	if name < header {
		return false
	}
	value := name - header + int(binary.NativeEndian.Uint32(counters[name-4:]))
	return value < len(counters) && counters[value] == '0'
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

// checkJVMOptions asks the JVM itself, which knows its options wherever they came from.
func (t *target) checkJVMOptions(ctx context.Context) error {
	answer, err := askJVM(ctx, t.openAttachSocket, "jcmd", "VM.command_line")
	if err != nil {
		return err
	}
	options, _, whole := strings.Cut(answer, "java_command:")
	if strings.Contains(options, "+AutoCreateSharedArchive") {
		// It sets this flag if it has found its archive missing or stale.
		flag, err := askJVM(ctx, t.dialJVM, "printflag", "ArchiveClassesAtExit")
		if err != nil {
			return err
		}
		options += strings.ReplaceAll(flag, "''", "")
	}
	switch {
	case !whole:
		return errors.New("it did not tell all of its options")
	case jvmMakingCache.MatchString(options) || jvmRecording.MatchString(options):
		return errWritesCache
	case strings.Contains(options, "CRaCCheckpointTo"):
		return errors.New("the helper's open files would fail its checkpoint")
	case strings.Contains(options, "-Djava.system.class.loader="):
		return errors.New("it has a system class loader of its own, which may take no agent")
	}
	return nil
}

func loadIntoJVM(ctx context.Context, t *target, dir string) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := t.checkJVMOptions(ctx); err != nil {
		return err
	}
	answer, err := askJVM(ctx, t.dialJVM, "load", "instrument", "false", path.Join(dir, jarName)+"="+dir)
	if status := strings.TrimSpace(strings.TrimPrefix(answer, "return code:")); err == nil && status != "0" {
		err = fmt.Errorf("the JVM answered %.200q", status)
	}
	return err
}
