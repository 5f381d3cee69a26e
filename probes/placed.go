package probes

import (
	"io"
	"sync"

	"github.com/underspan/underspan/probes/internal/content"
)

// inspected says which file a process has, and what that held.
type inspected struct {
	inode  content.Inode
	digest *content.Digest
}

// is reports whether f is the same file, and still holds the same.
func (i inspected) is(f content.File) bool { return i.inode == f.Inode && i.digest.Matches(f) }

// placedProbes has the uprobes that are in the kernel, also those that wait to be removed. The kernel keeps one copy of
// the instruction at each offset of an inode, for as long as any probe is there. So once a file is overwritten, a new
// probe beside an old one would run the old build's instruction.
type placedProbes struct {
	mu sync.Mutex
	in map[content.Inode]map[*content.Digest]map[*closeOnce]bool
}

type closeOnce struct{ close func() error }

func (c *closeOnce) Close() error { return c.close() }

// add returns what removes the probe. That may be called again, and then waits for the first call.
func (p *placedProbes) add(file inspected, link io.Closer) io.Closer {
	probe := &closeOnce{}
	probe.close = sync.OnceValue(func() error {
		err := link.Close()
		p.mu.Lock()
		defer p.mu.Unlock()
		builds := p.in[file.inode]
		if delete(builds[file.digest], probe); len(builds[file.digest]) == 0 {
			delete(builds, file.digest)
		}
		if len(builds) == 0 {
			delete(p.in, file.inode)
		}
		return err
	})
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.in == nil {
		p.in = map[content.Inode]map[*content.Digest]map[*closeOnce]bool{}
	}
	if p.in[file.inode] == nil {
		p.in[file.inode] = map[*content.Digest]map[*closeOnce]bool{}
	}
	if p.in[file.inode][file.digest] == nil {
		p.in[file.inode][file.digest] = map[*closeOnce]bool{}
	}
	p.in[file.inode][file.digest][probe] = true
	return probe
}

// removeOutdated removes the probes that were placed in f while it held something else than it does now.
func (p *placedProbes) removeOutdated(f content.File, now *content.Digest) error {
	var outdated []io.Closer
	p.mu.Lock()
	for digest, probes := range p.in[f.Inode] {
		if digest != now && !digest.Matches(f) {
			for probe := range probes {
				outdated = append(outdated, probe)
			}
		}
	}
	p.mu.Unlock()
	return closeAll(outdated)
}
