package agent

import (
	"github.com/underspan/underspan/agent/internal/admin"
	"github.com/underspan/underspan/agent/internal/discovery"
	"github.com/underspan/underspan/internal/report"
)

// describeProcesses joins what the stages know of each process, and returns the calls of all.
func (s *stages) describeProcesses() ([]discovery.Process, report.Parents) {
	processes, injects := s.processes.Processes(), s.reloader.Status().Injection
	parents, traffic := s.correlator.Traffic()
	connections := s.tracer.Connections()
	for i := range processes {
		p := &processes[i]
		p.Traffic, p.Remedy = traffic[p.PID], s.tracer.HelperRemedy(p.PID)
		unproven := p.Connections.Unproven
		p.Connections = connections[p.PID]
		p.Connections.Unproven = unproven
		p.Limits = append(admin.Limits(p, injects), p.Limits...)
	}
	return processes, parents
}
