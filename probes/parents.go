package probes

// withoutParent says what becomes of calls whose request nothing shows.
func (t *Tracer) withoutParent() string {
	t.live.mu.Lock()
	defer t.live.mu.Unlock()
	if t.live.switches.GuessParents {
		return "calls get a guessed parent while just one request is in flight"
	}
	return "calls get no parent unless they pass on their request's traceparent"
}

// noteThreads says what limits the finding of parents in a process whose threads have shown that they are shared.
func (t *Tracer) noteThreads(pid uint32, p *process) string {
	if state, _ := t.kernelState(pid); !state.SharesThreads || p.exe == nil || attachers[p.exe.Name] != nil {
		return ""
	}
	return "on threads that work for several requests, as an event loop's do, " + t.withoutParent()
}
