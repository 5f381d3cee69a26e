package otlp

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/span/spantest"
)

func onDisk(t *testing.T) spantest.Env {
	return spantest.Env{"UNDERSPAN_DISK_QUEUE": t.TempDir(), "UNDERSPAN_DISK_QUEUE_MAX_SIZE": "8MiB", "OTEL_BSP_MAX_QUEUE_SIZE": "40"}
}

func downUntil(up *atomic.Bool) answer {
	return func(ctx context.Context, n int) (receipt, *failure) {
		if up.Load() {
			return accept(ctx, n)
		}
		return unavailable(ctx, n)
	}
}

func TestTheDiskOutlastsTheMemoryQueueAndTheTimeout(t *testing.T) {
	var up atomic.Bool
	play(t, onDisk(t), downUntil(&up), func(s *scene) {
		for range 10 {
			s.export(25)
			s.wait(time.Minute)
		}
		if s.expect(0, nil); s.DiskQueue().Spans() != 250 {
			s.Errorf("%d spans are on disk", s.DiskQueue().Spans())
		}
		up.Store(true)
		s.wait(maxBackoff)
		if s.expect(250, nil); s.DiskQueue().Spans() != 0 {
			s.Errorf("%d spans are still on disk", s.DiskQueue().Spans())
		}
	})
}

func TestShutdownLeavesSpansForTheNextRun(t *testing.T) {
	for name, c := range map[string]struct {
		answer
		takes time.Duration
	}{"down": {unavailable, 0}, "silent": {hang, 5 * time.Second}} {
		env := onDisk(t)
		play(t, env, c.answer, func(s *scene) {
			s.export(35)
			s.export(33)
			if err := s.stop(5 * time.Second); err != nil || time.Since(s.began) != c.takes {
				s.Errorf("%s: Shutdown returned %v after %v", name, err, time.Since(s.began))
			}
			s.expect(0, nil)
		})
		for _, left := range []uint64{68, 0} {
			play(t, env, accept, func(s *scene) {
				s.wait(0)
				s.expect(left, nil)
			})
		}
	}
}

func TestAFullDiskQueueDropsTheNewestAndCountsThem(t *testing.T) {
	var up atomic.Bool
	play(t, onDisk(t), downUntil(&up), func(s *scene) {
		const sent = 300
		big := spantest.Server(1)
		big.Attrs = []span.Attr{span.String("filler", strings.Repeat("x", 100_000))}
		for range sent {
			s.Export(big)
			s.wait(0)
		}
		lost := s.account.Losses()["export_queue_full"]
		if q := s.DiskQueue(); lost == 0 || q.Size() > 8<<20 || q.Spans() < 60 || !strings.Contains(s.log.String(), "the disk queue is full") {
			s.Errorf("%d lost, with %d spans in %d bytes; log:\n%s", lost, q.Spans(), q.Size(), &s.log)
		}
		up.Store(true)
		s.wait(time.Minute)
		s.expect(sent-lost, losses{"export_queue_full": lost})
	})
}

func TestADamagedBatchIsCounted(t *testing.T) {
	env := onDisk(t)
	play(t, env, unavailable, func(s *scene) {
		s.export(20)
		marked := spantest.Server(1)
		marked.Name = "MARKER"
		s.Export(marked)
		s.export(2)
		must(0, s.stop(time.Second))
	})
	path := filepath.Join(env["UNDERSPAN_DISK_QUEUE"], "otlp.queue")
	must(0, os.WriteFile(path, bytes.ReplaceAll(must(os.ReadFile(path)), []byte("MARKER"), []byte("SPOILT")), 0o600))
	play(t, env, accept, func(s *scene) {
		must(0, s.stop(time.Second))
		if s.expect(20, losses{"export_damaged": 3}); !strings.Contains(s.log.String(), "checksum") {
			s.Errorf("log: %s", &s.log)
		}
	})
}
