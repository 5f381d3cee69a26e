package helpers

import (
	"context"
	"crypto/rand"
	_ "embed" // For the script.
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	standbyScriptName = "underspan.cjs"
	standbyJarName    = "underspan.jar"
	// standbyOrderName is what Loader.java makes a lifeline of.
	standbyOrderName = "underspan.jar.order"
	environmentName  = "environment"

	mailboxPrefix = ".underspan-mailbox-"
	letterEnd     = "\n// end\n"
	maxHelperSize = 1 << 20
)

//go:embed standby/underspan.cjs
var standbyScript []byte

// plainPath needs no quotes in a runtime's options, a shell or a file of variables.
var plainPath = regexp.MustCompile(`^[\w@+./-]+$`)

// Standby is a file that a process's own options load as it starts. It waits for an agent, which then needs no signal.
type Standby struct {
	// Variable is where Option may stand, besides the command line.
	Variable string

	flag, name string
	variables  []string
	wake       func(context.Context, *target) (io.Closer, error)
}

// Standbys has one for each runtime, by its name in status.
var Standbys = map[string]Standby{
	"node": {nodeVariable, "--require=", standbyScriptName, []string{nodeVariable}, wakeNode},
	"jvm":  {jvmVariables[0], "-javaagent:", standbyJarName, jvmVariables, wakeJVM},
}

// Option loads the file from dir.
func (s Standby) Option(dir string) string { return s.flag + path.Join(dir, s.name) }

// WriteStandbys puts their files in dir, and returns the variables that load them, one on a line. A file there holds
// the same lines. It is written last, so it never names what is missing.
func WriteStandbys(dir string) (environment string, err error) {
	if dir, err = filepath.Abs(dir); err != nil {
		return "", err
	}
	if !plainPath.MatchString(dir) {
		return "", fmt.Errorf("%q cannot stand in a runtime's options; choose a path of letters, digits and @+./_-", dir)
	}
	if _, err := os.Stat(dir); err != nil {
		if err := errors.Join(os.MkdirAll(dir, 0o755), os.Chmod(dir, 0o755)); err != nil {
			return "", err
		}
	}
	for _, s := range []Standby{Standbys["node"], Standbys["jvm"]} {
		environment += s.Variable + "=" + s.Option(dir) + "\n"
	}
	for _, file := range []struct {
		name string
		data []byte
	}{{standbyScriptName, standbyScript}, {standbyJarName, jar}, {standbyOrderName, nil}, {environmentName, []byte(environment)}} {
		if err := replaceFile(dir, file.name, func(f *os.File) (err error) {
			if file.data == nil {
				_, err = writeOrder(f, jar, mayPatch|starting)
			} else {
				_, err = f.Write(file.data)
			}
			return err
		}); err != nil {
			return "", fmt.Errorf("write %s to %s: %w", file.name, dir, err)
		}
	}
	return environment, nil
}

// replaceFile makes a file that all may read. A process that starts meanwhile finds the old one or the new, whole.
func replaceFile(home, name string, write func(*os.File) error) error {
	dir, err := os.Open(home)
	if err != nil {
		return err
	}
	defer dir.Close()
	draft := "." + rand.Text()
	f, err := openReadable(dir, draft, unix.O_CREAT|unix.O_EXCL)
	if err != nil {
		return err
	}
	if err = errors.Join(write(f), f.Close()); err == nil {
		err = os.Rename(filepath.Join(home, draft), filepath.Join(home, name))
	}
	if err != nil {
		return errors.Join(err, os.Remove(filepath.Join(home, draft)))
	}
	return nil
}

// LoadedBy reports whether a process's options name the file.
func (s Standby) LoadedBy(ctx context.Context, p Process) bool {
	t, err := openTarget(ctx, p)
	if err != nil {
		return false
	}
	defer t.root.Close()
	words := t.options(s.variables...)
	for i, word := range words {
		word = strings.Trim(word, `"'`)
		loads := strings.HasPrefix(word, s.flag) || i > 0 && slices.Contains([]string{"-r", "--require"}, words[i-1])
		if loads && path.Base(strings.TrimPrefix(word, s.flag)) == s.name {
			return !t.preloaded()
		}
	}
	return false
}

// Wake puts a helper to work in such a process, until the result is closed.
func (s Standby) Wake(ctx context.Context, p Process) (io.Closer, error) {
	t, err := openTarget(ctx, p)
	if err != nil {
		return nil, err
	}
	defer t.root.Close()
	helper, err := s.wake(ctx, t)
	if errors.As(err, new(notYet)) {
		return nil, postponed(fmt.Sprintf("its options load %s, but %v", s.name, err))
	}
	return helper, err
}

// wakeJVM orders the helper that the JVM has loaded as it started, since another would cost memory and compiled code.
func wakeJVM(ctx context.Context, t *target) (_ io.Closer, err error) {
	r, err := t.awaitResident(ctx)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			r.Close()
		}
	}()
	const jarAt = len(lifelineMagic) + orderSize
	last, err := io.ReadAll(io.NewSectionReader(r.lifeline, 0, maxHelperSize))
	if err != nil {
		return nil, err
	}
	own := jar
	if len(last) > jarAt {
		own = last[jarAt:min(len(last), jarAt+int(binary.BigEndian.Uint32(last[jarAt-4:])))]
	}
	answer, err := r.order(ctx, t, own, mayPatch)
	if err != nil {
		return nil, err
	}
	return r, answer.err()
}

func wakeNode(ctx context.Context, t *target) (io.Closer, error) {
	var mailbox *os.File
	if err := t.await(ctx, startup, func() error {
		if mailbox = t.openMailbox(); mailbox == nil {
			return notYet("that has not started, or can write to neither /tmp nor /dev/shm")
		}
		return nil
	}); err != nil {
		return nil, err
	}
	defer mailbox.Close()
	if err := t.await(ctx, startup, func() error {
		if unix.Flock(int(mailbox.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
			return notYet("another agent is busy with it")
		}
		return nil
	}); err != nil {
		return nil, err
	}

	return t.lend(func(dir *os.File, _ *lifeline) error {
		// V8 keeps each text that it has compiled, so what differs from one agent to the next is kept apart.
		if err := writeReadable(dir, scriptName, []byte(nodeHelper)); err != nil {
			return err
		}
		const letter = `(require) => require("vm").runInThisContext(require("fs").readFileSync(%q, "utf8"), "underspan-helper")(require, undefined, %q)`
		return t.post(ctx, mailbox, fmt.Sprintf(letter+letterEnd, path.Join(dir.Name(), scriptName), dir.Name()))
	})
}

// post returns once the process has run a letter. One that a killed agent has left is given its time first, as the
// process empties the mailbox after it.
func (t *target) post(ctx context.Context, mailbox *os.File, letter string) error {
	emptied := func() error {
		info, err := mailbox.Stat()
		if err == nil && info.Size() > 0 {
			return notYet("its event loop does not turn")
		}
		return err
	}
	err := t.await(ctx, startup, emptied)
	if err == nil {
		_, err = mailbox.WriteAt([]byte(letter), 0)
	}
	if err == nil {
		err = t.await(ctx, startup, emptied)
	}
	if err != nil {
		_ = mailbox.Truncate(0) // Otherwise the next try does.
	}
	return err
}

// openMailbox returns nil unless the process has one that is its user's, and has no name.
func (t *target) openMailbox() *os.File {
	for name, link := range t.openFiles() {
		if !strings.HasPrefix(path.Base(link), mailboxPrefix) || !strings.HasSuffix(link, " (deleted)") {
			continue
		}
		if f, owner := t.openRegular(name); f != nil {
			defer f.Close()
			if !t.runsAs(owner) {
				return nil
			}
			writable, _ := os.OpenFile(pathOf(f), os.O_RDWR|unix.O_NONBLOCK, 0)
			return writable
		}
	}
	return nil
}

// runsAs reports whether the process has this user, and so could itself write to a file of that user's.
func (t *target) runsAs(user int) bool {
	status, err := t.proc.NewStatus()
	return err == nil && user == int(status.UIDs[1])
}
