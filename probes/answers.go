package probes

import (
	"io"
	"log/slog"
	"os"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"github.com/underspan/underspan/probes/internal/bpf"
)

// answerHooks says where each program belongs that tells a helper the header of a call.
var answerHooks = map[string]ebpf.AttachType{
	bpf.UsProgUsAnswer4: ebpf.AttachCgroupInet4GetSockname,
	bpf.UsProgUsAnswer6: ebpf.AttachCgroupInet6GetSockname,
}

// answers holds those programs, or none.
type answers struct {
	programs map[string]*ebpf.Program
	log      *slog.Logger
	warned   sync.Once
}

func (a *answers) load(loader *bpf.Loader, log *slog.Logger) (err error) {
	a.log = log
	a.programs, err = loader.Load(bpf.UsProgUsAnswer4, bpf.UsProgUsAnswer6)
	return err
}

// attach returns the links that could be made to a cgroup. The other carriers do not depend on them.
func (a *answers) attach(cgroup *os.File) (links []io.Closer) {
	for name, program := range a.programs {
		l, err := link.AttachRawLink(link.RawLinkOptions{Target: int(cgroup.Fd()), Program: program, Attach: answerHooks[name]})
		if err != nil {
			a.warned.Do(func() { a.log.Warn("helpers will write no headers", "cgroup", cgroup.Name(), "error", err) })
			continue
		}
		links = append(links, l)
	}
	return links
}
