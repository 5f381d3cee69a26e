package agent

import (
	"github.com/underspan/underspan/agent/internal/discovery"
	"github.com/underspan/underspan/agent/internal/sampling"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/policy"
	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes"
)

// kernel is package probes.
type kernel interface {
	Open(probes.Options) (tracer, error)
	Check(probes.Options) []report.Feature
	CgroupRoot() (string, error)
}

// tracer is probes.Tracer.
type tracer interface {
	discovery.Kernel
	sampling.Kernel
	Read(func(*event.Event)) error
	Stop()
	SetSwitches(policy.Switches) error
	LeaveToSDK(pid uint32) error
	GuardHelpers(func(pid uint32, runtime string) (<-chan struct{}, error))
	PendingHelpers() int
	HelperRemedy(pid uint32) string
	Pending(event.Conn, uint32) bool
	Quiet(event.Conn) bool
	Connections() map[uint32]report.Connections
	Features() []report.Feature
	Hooks() string
	Losses() report.Losses
	Close() error
}

type linux struct{}

func (linux) Check(o probes.Options) []report.Feature { return probes.Check(o) }
func (linux) CgroupRoot() (string, error)             { return probes.CgroupRoot() }

func (linux) Open(o probes.Options) (tracer, error) {
	t, err := probes.Open(o)
	if err != nil {
		return nil, err // and not a nil pointer inside an interface
	}
	return t, nil
}
