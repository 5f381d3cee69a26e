package otlp

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/underspan/underspan/export/internal/tally"
)

func deny(context.Context, int) (receipt, *failure) {
	return receipt{}, &failure{cause: "HTTP 401 Unauthorized", reason: tally.Rejected, denied: true}
}

func TestADenialKeepsTheBacklogOnDisk(t *testing.T) {
	env := onDisk(t)
	play(t, env, deny, func(s *scene) {
		for range 10 {
			s.export(25)
			s.wait(time.Minute)
		}
		for _, said := range []string{s.log.String(), s.Problem()} {
			if !strings.Contains(said, "HTTP 401 Unauthorized (check the credentials") {
				s.Errorf("the agent says %q", said)
			}
		}
		must(0, s.stop(time.Second))
		s.expect(0, nil)
	})
	play(t, env, accept, func(s *scene) {
		s.wait(0)
		s.expect(250, nil)
	})
}

func TestADenialKeepsTheBacklogInMemory(t *testing.T) {
	var mended atomic.Bool
	play(t, oneByOne, func(ctx context.Context, n int) (receipt, *failure) {
		if mended.Load() {
			return accept(ctx, n)
		}
		return deny(ctx, n)
	}, func(s *scene) {
		s.export(100)
		s.wait(31 * time.Second)
		mended.Store(true)
		s.wait(maxBackoff)
		if s.expect(100-maxInFlight, losses{"export_rejected": maxInFlight}); s.Problem() != "" {
			s.Errorf("the problem is still %q", s.Problem())
		}
	})
}

func TestADenialDoesNotHoldUpTheShutdown(t *testing.T) {
	play(t, oneByOne, deny, func(s *scene) {
		s.export(10)
		if err := s.stop(time.Minute); err != nil || time.Since(s.began) > 0 {
			s.Errorf("Shutdown returned %v after %v", err, time.Since(s.began))
		}
		s.expect(0, losses{"export_rejected": 10})
	})
}

// A firewall may forbid one batch for what it holds.
func TestABatchThatAloneIsDeniedIsGivenUp(t *testing.T) {
	var current *scene
	play(t, onDisk(t), func(ctx context.Context, n int) (receipt, *failure) {
		current.mu.Lock()
		defer current.mu.Unlock()
		if current.sizes[n] == 3 {
			return deny(ctx, n)
		}
		return accept(ctx, n)
	}, func(s *scene) {
		current = s
		s.export(3)
		for range 60 {
			s.wait(2 * time.Second)
			s.export(1)
		}
		s.wait(time.Minute)
		s.expect(60, losses{"export_rejected": 3})
	})
}
