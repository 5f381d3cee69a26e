package helpers

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

const (
	nodeVariable = "NODE_OPTIONS"

	lifelinePrefix = "lifeline-"
	// abandonedAfter is how old a lifeline that nobody holds must be, to be sure that it is not being made.
	abandonedAfter = time.Minute
)

var jvmVariables = []string{"JAVA_TOOL_OPTIONS", "JDK_JAVA_OPTIONS", "_JAVA_OPTIONS"}

// Homes returns where the helpers' files may be kept, best first. The first lasts until the machine restarts, as
// no process does.
func Homes() []string {
	own := fmt.Sprintf("underspan-%d", os.Geteuid())
	return []string{"/run/underspan", "/dev/shm/" + own, "/tmp/" + own}
}

// Preload is the helpers' files, for a command to load as it starts.
type Preload struct {
	script, jar string
	// dir is that of the lifeline.
	dir      string
	lifeline *lifeline
}

// NewPreload puts the files in the first of homes that will do.
func NewPreload(homes []string) (*Preload, error) {
	var problems []string
	for _, home := range homes {
		p, err := preloadFrom(home)
		if err == nil {
			return p, nil
		}
		problems = append(problems, err.Error())
	}
	return nil, errors.New("no place for the helpers' files: " + strings.Join(problems, "; "))
}

func preloadFrom(home string) (p *Preload, err error) {
	if err := ownDirectory(home); err != nil {
		return nil, err
	}
	removeAbandoned(home)
	p = &Preload{dir: filepath.Join(home, lifelinePrefix+rand.Text())}
	if p.script, err = keep(home, scriptName, script); err != nil {
		return nil, err
	}
	if p.jar, err = keep(home, jarName, jar); err != nil {
		return nil, err
	}
	if err := ownDirectory(p.dir); err != nil {
		return nil, err
	}
	dir, err := os.Open(p.dir)
	if err == nil {
		defer dir.Close()
		p.lifeline, err = newLifeline(dir)
	}
	if err == nil {
		if _, err = writeOrder(p.lifeline.lock, jar, mayPatch|starting); err != nil {
			err = errors.Join(err, p.lifeline.Close())
		}
	}
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(p.dir))
	}
	return p, nil
}

// ownDirectory makes sure of a directory that all may read and only this user may change: what lies there runs in
// other users' processes.
func ownDirectory(path string) error {
	if err := os.Mkdir(path, 0o755); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	info, err := os.Lstat(path)
	if err != nil {
		return err
	}
	if !info.IsDir() || int(info.Sys().(*syscall.Stat_t).Uid) != os.Geteuid() || info.Mode()&0o022 != 0 {
		return fmt.Errorf("%s is not a directory that only this user can change", path)
	}
	return os.Chmod(path, 0o755)
}

// keep returns the path of a file with this content. It is never removed, as Node and the JVM refuse to start
// without a file that their options name, and a copy of those can outlive the agent.
func keep(home, name string, data []byte) (string, error) {
	sum := sha256.Sum256(data)
	path := filepath.Join(home, fmt.Sprintf("%x", sum[:8]), name)
	if err := ownDirectory(filepath.Dir(path)); err != nil {
		return "", err
	}
	if found, err := os.ReadFile(path); err == nil && bytes.Equal(found, data) {
		return path, nil
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return "", err
	}
	defer dir.Close()
	draft := filepath.Join(dir.Name(), rand.Text())
	if err = writeReadable(dir, filepath.Base(draft), data); err == nil {
		err = os.Rename(draft, path)
	}
	if err != nil {
		_ = os.Remove(draft) // It may not have been made.
	}
	return path, err
}

// removeAbandoned removes the lifelines of agents that were killed.
func removeAbandoned(home string) {
	paths, _ := filepath.Glob(filepath.Join(home, lifelinePrefix+"*", jvmLifeline))
	for _, path := range paths {
		lock, err := os.Open(path)
		if err != nil {
			continue
		}
		if info, err := lock.Stat(); err == nil && time.Since(info.ModTime()) > abandonedAfter && !isHeld(lock) {
			_ = os.RemoveAll(filepath.Dir(path)) // The next agent tries again.
		}
		lock.Close()
	}
}

// Close makes the helpers inert.
func (p *Preload) Close() error { return errors.Join(p.lifeline.Close(), os.RemoveAll(p.dir)) }

func variable(env []string, name string) string {
	for _, entry := range env {
		if value, ok := strings.CutPrefix(entry, name+"="); ok {
			return value
		}
	}
	return ""
}

func setVariable(env []string, name, value string) []string {
	env = slices.DeleteFunc(slices.Clone(env), func(entry string) bool { return strings.HasPrefix(entry, name+"=") })
	return append(env, name+"="+value)
}

func addOption(env []string, name, option string) []string {
	options := variable(env, name)
	if slices.Contains(strings.Fields(options), option) {
		return env
	}
	if options != "" {
		options += " "
	}
	return setVariable(env, name, options+option)
}

func hasOption(words []string, options ...string) bool {
	return slices.ContainsFunc(words, func(word string) bool { return slices.Contains(options, word) })
}
