package probes

import "github.com/underspan/underspan/probes/internal/runtime/helper"

// GuardHelpers has guard asked before a helper is attached to a process of the runtime "node", "jvm" or "dotnet", and again
// whenever the channel that it returns is closed. An error is the reason not to, and makes a helper that is at work
// inert. Call it before the first Attach.
func (t *Tracer) GuardHelpers(guard func(pid uint32, runtime string) (<-chan struct{}, error)) {
	for _, d := range t.drivers {
		if d, ok := d.(*helper.Driver); ok {
			d.Guard = guard
		}
	}
}

// PendingHelpers counts the processes that may be about to get their first helper.
func (t *Tracer) PendingHelpers() (n int) {
	for _, d := range t.drivers {
		if d, ok := d.(*helper.Driver); ok {
			n += d.Pending()
		}
	}
	return n
}

// HelperRemedy says how a process that has been refused a helper can get one, or is "".
func (t *Tracer) HelperRemedy(pid uint32) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.processes[pid]; p != nil && p.exe != nil {
		if d, ok := p.exe.driver.(*helper.Driver); ok {
			return d.Remedy(p.driven)
		}
	}
	return ""
}
