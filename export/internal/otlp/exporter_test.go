package otlp

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	collectorpb "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/protobuf/proto"

	"github.com/underspan/underspan/export/internal/settings"
	"github.com/underspan/underspan/export/internal/tally"
	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/span/spantest"
)

// answer is a receiver's part in the attempt with number n, from 0.
type answer func(ctx context.Context, n int) (receipt, *failure)

func accept(context.Context, int) (receipt, *failure) { return receipt{}, nil }

func unavailable(context.Context, int) (receipt, *failure) {
	return receipt{}, &failure{cause: "down", reason: tally.Failed, retry: true}
}

func hang(ctx context.Context, n int) (receipt, *failure) {
	<-ctx.Done()
	return unavailable(ctx, n)
}

// scene is an Exporter with a scripted transport, in a bubble with a fake clock.
type scene struct {
	*testing.T
	*Exporter
	answer answer
	began  time.Time

	mu    sync.Mutex
	log   bytes.Buffer
	times []time.Duration
	sizes []int
}

func read(env spantest.Env) settings.Settings {
	all := spantest.Env{"OTEL_TRACES_EXPORTER": "otlp", "OTEL_METRICS_EXPORTER": "otlp"}
	maps.Copy(all, env)
	return must(settings.Read(all.Get, conf.Export{}))
}

func otlpTo(env spantest.Env) *settings.Destination { return read(env).Traces[0] }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func play(t *testing.T, env spantest.Env, answer answer, script func(*scene)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		s := &scene{T: t, answer: answer, began: time.Now()}
		log := slog.New(slog.NewTextHandler(s, nil))
		s.Exporter = must(start(otlpTo(env), s, "v1", tally.New(log), log))
		defer s.stop(0) //nolint:errcheck // A script that cares stops the exporter itself.
		script(s)
	})
}

func (s *scene) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.Write(p)
}

func (s *scene) close() {}

func (s *scene) send(ctx context.Context, request []byte) (receipt, *failure) {
	var decoded collectorpb.ExportTraceServiceRequest
	if err := proto.Unmarshal(request, &decoded); err != nil || len(request) > 2*maxBatchBytes {
		s.Errorf("a request of %d bytes: %v", len(request), err)
	}
	var spans int
	for _, r := range decoded.GetResourceSpans() {
		spans += len(r.GetScopeSpans()[0].GetSpans())
	}
	s.mu.Lock()
	n := len(s.times)
	s.times, s.sizes = append(s.times, time.Since(s.began)), append(s.sizes, spans)
	s.mu.Unlock()
	return s.answer(ctx, n)
}

func (s *scene) export(n int) {
	for i := range n {
		s.Export(spantest.Server(i + 1))
	}
	synctest.Wait()
}

func (s *scene) stop(within time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), within)
	defer cancel()
	defer synctest.Wait()
	return s.Shutdown(ctx)
}

func (s *scene) wait(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

type losses = map[string]uint64

func (s *scene) expect(delivered uint64, lost losses) {
	s.Helper()
	if got := spantest.Nonzero(s.account.Losses()); s.account.Delivered() != delivered || !maps.Equal(got, lost) {
		s.Errorf("delivered %d and lost %v, want %d and %v", s.account.Delivered(), got, delivered, lost)
	}
}

var oneByOne = spantest.Env{"OTEL_BSP_MAX_EXPORT_BATCH_SIZE": "1"}

func TestFullBatchesGoAtOnceAndOthersAfterTheDelay(t *testing.T) {
	play(t, spantest.Env{"OTEL_BSP_MAX_EXPORT_BATCH_SIZE": "10", "OTEL_BSP_SCHEDULE_DELAY": "300"}, accept, func(s *scene) {
		s.export(22)
		s.wait(200 * time.Millisecond)
		s.export(1)
		s.wait(time.Hour)
		if !slices.Equal(s.sizes, []int{10, 10, 3}) || !slices.Equal(s.times, []time.Duration{0, 0, 300 * time.Millisecond}) {
			s.Errorf("sent %v at %v", s.sizes, s.times)
		}
		s.expect(23, nil)
	})
}

func TestRetriesBackOffUntilTheBatchTimesOut(t *testing.T) {
	play(t, oneByOne, unavailable, func(s *scene) {
		s.export(1)
		s.wait(30*time.Second - 1)
		s.expect(0, nil)
		s.wait(time.Hour)
		s.expect(0, losses{"export_failed": 1})

		jittered, backoff := false, firstBackoff
		for i := 1; i < len(s.times); i++ {
			pause := s.times[i] - s.times[i-1]
			if pause < backoff/2 || pause > backoff {
				s.Errorf("pause %d is %v, for a back-off of %v", i, pause, backoff)
			}
			jittered, backoff = jittered || pause%time.Millisecond != 0, min(2*backoff, maxBackoff)
		}
		if log := s.log.String(); !jittered || strings.Count(log, "retrying") != 1 || strings.Count(log, "spans were lost") != 1 {
			s.Errorf("attempts at %v; log:\n%s", s.times, log)
		}
	})
}

func TestAnAttemptThatTimesOutIsRepeated(t *testing.T) {
	play(t, oneByOne, func(ctx context.Context, n int) (receipt, *failure) {
		return []answer{hang, accept}[n](ctx, n)
	}, func(s *scene) {
		s.export(1)
		s.wait(10*time.Second + firstBackoff)
		s.expect(1, nil)
	})
}

func TestThrottlingHoldsBackEveryBatch(t *testing.T) {
	for asked, kept := range map[time.Duration]time.Duration{7 * time.Second: 7 * time.Second, 24 * time.Hour: maxThrottle} {
		play(t, spantest.Env{"OTEL_BSP_SCHEDULE_DELAY": "0", "OTEL_BSP_EXPORT_TIMEOUT": "0"}, func(_ context.Context, n int) (receipt, *failure) {
			if n == 0 {
				return receipt{}, &failure{reason: tally.Failed, retry: true, throttle: asked}
			}
			return receipt{}, nil
		}, func(s *scene) {
			s.export(1)
			s.export(1)
			s.wait(time.Hour)
			if !slices.Equal(s.times, []time.Duration{0, kept, kept}) {
				s.Errorf("asked for %v, attempts at %v", asked, s.times)
			}
			s.expect(2, nil)
		})
	}
}

func TestPartialSuccessIsCountedAndNotRetried(t *testing.T) {
	for claimed, rejected := range map[int64]uint64{0: 0, 2: 2, 99: 5, -1: 0} {
		play(t, nil, func(context.Context, int) (receipt, *failure) { return receipt{claimed, "too old"}, nil }, func(s *scene) {
			s.export(5)
			s.wait(time.Hour)
			s.expect(5-rejected, spantest.Nonzero(losses{"export_rejected": rejected}))
			if len(s.times) != 1 || !strings.Contains(s.log.String(), "too old") {
				s.Errorf("%d attempts; log: %s", len(s.times), &s.log)
			}
		})
	}
}

func TestTheDefaultQueueRidesOutAStall(t *testing.T) {
	const burst = 65536
	play(t, nil, func(context.Context, int) (receipt, *failure) {
		time.Sleep(time.Second)
		return receipt{}, nil
	}, func(s *scene) {
		s.export(4 * 2048)
		s.export(burst - 2048)
		if err := s.stop(time.Minute); err != nil {
			s.Error(err)
		}
		s.expect(burst+3*2048, nil)
	})
}

func TestTheQueueIsBoundedInSpans(t *testing.T) {
	play(t, spantest.Env{"OTEL_BSP_MAX_QUEUE_SIZE": "100", "OTEL_BSP_MAX_EXPORT_BATCH_SIZE": "10"}, hang, func(s *scene) {
		s.export(10 * maxInFlight)
		s.export(130)
		s.expect(0, losses{"export_queue_full": 30})
		if err := s.stop(time.Second); !errors.Is(err, context.DeadlineExceeded) || time.Since(s.began) != time.Second {
			s.Errorf("Shutdown returned %v after %v", err, time.Since(s.began))
		}
		s.export(1)
		s.expect(0, losses{"export_queue_full": 30, "export_shutdown": 141})
	})
}

func TestTheQueueIsBoundedInBytes(t *testing.T) {
	account := newTally()
	q, big := newQueue(otlpTo(nil), account), spantest.Server(1)
	big.Attrs = append(big.Attrs, span.String("url.query", strings.Repeat("q", 30_000)))
	for range 2000 {
		q.add(big)
	}
	q.close()
	var spans, held int
	for b, _, _ := q.next(); b != nil; b, _, _ = q.next() {
		spans, held = spans+b.spans, held+cap(b.data)
	}
	if lost := account.Losses()["export_queue_full"]; held > 24<<20 || spans < 700 || spans+int(lost) != 2000 {
		t.Errorf("held %d spans in %d bytes, and lost %d", spans, held, lost)
	}
}

func TestAnOversizedSpanCostsOnlyItself(t *testing.T) {
	play(t, nil, accept, func(s *scene) {
		for _, size := range []int{10, maxBatchBytes, maxBatchBytes - 1000, 10} {
			big := spantest.Server(1)
			big.Name = strings.Repeat("n", size)
			s.Export(big)
		}
		s.wait(time.Hour)
		s.expect(3, losses{"export_too_large": 1})
	})
}

func TestABatchThatIsTooLargeIsSplit(t *testing.T) {
	for limit, lost := range map[int]uint64{3: 0, 0: 11} {
		var current *scene
		play(t, nil, func(_ context.Context, n int) (receipt, *failure) {
			if current.sizes[n] > limit {
				return receipt{}, &failure{reason: tally.TooLarge}
			}
			return receipt{}, nil
		}, func(s *scene) {
			current = s
			s.export(11)
			s.wait(time.Hour)
			s.expect(11-lost, spantest.Nonzero(losses{"export_too_large": lost}))
			if limit > 0 && !slices.Equal(s.sizes, []int{11, 5, 2, 3, 6, 3, 3}) {
				s.Errorf("sent %v", s.sizes)
			}
		})
	}
}

func TestShutdownCutsALongBackOffShort(t *testing.T) {
	recovery := make(chan struct{})
	play(t, oneByOne, func(ctx context.Context, n int) (receipt, *failure) {
		select {
		case <-recovery:
			return receipt{}, nil
		default:
			return unavailable(ctx, n)
		}
	}, func(s *scene) {
		s.export(1)
		s.wait(20 * time.Second)
		close(recovery)
		if err := s.stop(time.Millisecond); err != nil {
			s.Error(err)
		}
		s.expect(1, nil)
	})
}

func TestQueueingAllocatesNothing(t *testing.T) {
	q, s := newQueue(otlpTo(nil), newTally()), spantest.Server(1)
	if n := testing.AllocsPerRun(1000, func() { q.add(s) }); n != 0 {
		t.Errorf("%v allocations a span", n)
	}
}
