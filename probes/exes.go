package probes

import (
	"container/list"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/content"
	"github.com/underspan/underspan/probes/internal/runtime"
	"github.com/underspan/underspan/probes/internal/tlslib"
)

// exe is an executable or a TLS library that the kernel has been told about.
type exe struct {
	// key finds it, and digest says whether a file with that key is the same.
	key    bpf.UsExe
	digest *content.Digest
	*runtime.Program
	driver runtime.Driver
	// tls is set if a native TLS library is linked in, and tlsErr if one was not wholly understood.
	tls    *tlslib.Library
	tlsErr error
	users  int
	// idle is its place in exeCache.idle, while it has no users.
	idle *list.Element
}

// usedExe is an exe in the file that one process has.
type usedExe struct {
	*exe
	inode content.Inode
}

func (u usedExe) file() inspected { return inspected{u.inode, u.digest} }

// exeCache mirrors the kernel's map of executables, and has that map's bound. One that no process runs is
// kept until its room is needed, so that its next run is understood from the first instruction.
type exeCache struct {
	known  map[bpf.UsExe]*exe
	idle   list.List
	placed placedProbes
}

// useExe returns what f is, inspecting it unless its content is known.
func (t *Tracer) useExe(f content.File) (usedExe, error) {
	c, key := &t.exes, runtime.KeyOf(f.Stamp)
	e := c.known[key]
	for ; e != nil && !e.digest.Matches(f); e = c.known[key] {
		if e.idle != nil {
			t.evictExe(e)
		} else {
			key.Changed++ // Both are in use, and nothing but their content tells them apart.
		}
	}
	if e == nil {
		var err error
		if e, err = t.addExe(f, key); err != nil {
			return usedExe{}, err
		}
	}
	if e.idle != nil {
		c.idle.Remove(e.idle)
		e.idle = nil
	}
	e.users++
	return usedExe{e, f.Inode}, nil
}

func (t *Tracer) addExe(f content.File, key bpf.UsExe) (*exe, error) {
	c := &t.exes
	if oldest := c.idle.Front(); oldest != nil && len(c.known) >= int(t.maps.exes.MaxEntries()) {
		t.evictExe(oldest.Value.(*exe))
	}
	path, _ := os.Readlink(f.Name()) // Without it, curl is taken for any other program.
	e := &exe{key: key}
	var r *runtime.Runtime
	var err error
	if e.digest, err = content.Read(f, func(file io.ReaderAt) {
		r, e.Program = runtime.Detect(registered, file, filepath.Base(strings.TrimSuffix(path, " (deleted)")))
		e.tls, e.tlsErr = tlslib.Inspect(file)
	}); err != nil {
		return nil, err
	}
	e.driver = t.driverOf(r)
	described := &bpf.UsRuntime{Model: r.Model, Header: t.mayGetHeader(e), Evented: e.Evented, NoKernelTls: e.NoKernelTLS}
	described.SurvivesBorrowing = r.Model > bpf.UsRuntimeModelRUNS_THREADS
	if err = e.driver.Describe(key, e.Program, described); err == nil {
		err = t.maps.exes.Put(&key, described)
	}
	if err != nil {
		e.driver.Forget(key, e.Program)
		return nil, fmt.Errorf("note the executable: %w", err)
	}
	if c.known == nil {
		c.known = map[bpf.UsExe]*exe{}
	}
	c.known[key] = e
	return e, nil
}

// evictExe forgets one that has no users.
func (t *Tracer) evictExe(e *exe) {
	t.exes.idle.Remove(e.idle)
	delete(t.exes.known, e.key)
	_ = t.maps.exes.Delete(&e.key) // If this fails, so does the next Put.
	e.driver.Forget(e.key, e.Program)
}

// identify gives a process the key of its executable, if the kernel has made another for it.
func (t *Tracer) identify(pid uint32, p *process) error {
	state, _ := t.kernelState(pid)
	if p.exe == nil || state.Exe == p.exe.key {
		return nil
	}
	// After a further exec, which has an event of its own, either this finds another file or the kernel refuses.
	f, err := runtime.OpenExe(pid)
	if err != nil {
		return err
	}
	defer f.Close()
	if f.Inode == p.driven.Inode {
		_, err = t.control.Run(&bpf.UsOrder{Subject: uint64(pid), Command: bpf.UsCommandCOMMAND_IDENTIFY, Seen: state.Exe, Exe: p.exe.key})
	}
	return err
}

func (c *exeCache) release(e *exe) {
	if e.users--; e.users == 0 {
		e.idle = c.idle.PushBack(e)
	}
}

func (t *Tracer) mayGetHeader(e *exe) bool {
	return t.carriers.header == nil && (t.carriers.fionread == nil || e.SkipsFIONREAD)
}
