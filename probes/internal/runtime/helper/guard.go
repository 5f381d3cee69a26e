package helper

import (
	"context"

	"github.com/underspan/underspan/probes/internal/runtime"
)

// Guard says why a process of a runtime may not be entered, or returns a nil error. The channel is closed when it is to
// be asked again, and is nil if the answer stands.
type Guard func(pid uint32, runtime string) (changed <-chan struct{}, refusal error)

func (g Guard) ask(p *runtime.Process) (<-chan struct{}, error) {
	if g == nil {
		return nil, nil
	}
	return g(p.PID, p.Program.Name)
}

// while calls allowed for each stretch of time in which the Guard allows it, and refused for each refusal, until ctx
// ends. allowed must return once its context has ended, and no sooner.
func (g Guard) while(ctx context.Context, p *runtime.Process, allowed func(context.Context), refused func(error)) {
	for ctx.Err() == nil {
		changed, refusal := g.ask(p)
		if refusal != nil {
			refused(refusal)
			await(ctx, changed)
			continue
		}
		stretch, end := context.WithCancel(ctx)
		go func() {
			defer end()
			for refusal == nil && await(ctx, changed) {
				changed, refusal = g.ask(p)
			}
		}()
		allowed(stretch)
	}
}

// await reports whether the channel was closed before ctx ended.
func await(ctx context.Context, changed <-chan struct{}) bool {
	select {
	case <-ctx.Done():
		return false
	case <-changed:
		return true
	}
}
