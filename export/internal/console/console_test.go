package console

import (
	"bufio"
	"context"
	"errors"
	"io"
	"log/slog"
	"maps"
	"os"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/export/internal/tally"
	"github.com/underspan/underspan/internal/screen"
	"github.com/underspan/underspan/internal/span/spantest"
)

func newPrinter(t *testing.T, out io.Writer, env spantest.Env) *Printer {
	p := New(out, env.Get, tally.New(slog.New(slog.DiscardHandler)))
	t.Cleanup(func() { _ = p.Shutdown(t.Context()) })
	return p
}

// monitor takes each write, for a test to receive.
type monitor chan string

func (s monitor) Write(p []byte) (int, error) {
	s <- string(p)
	return len(p), nil
}

// expect waits for the next write, which must hold want and come within one check of the time after.
func (s monitor) expect(t *testing.T, after time.Duration, want string) {
	t.Helper()
	began := time.Now()
	got := <-s
	if waited := time.Since(began); waited < after || waited > after+checkEvery || !strings.Contains(got, want) {
		t.Errorf("after %v (want %v) came, without or with %q:\n%s", waited, after, want, got)
	}
}

func TestATraceIsPrintedOnceItGoesQuiet(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		out := make(monitor, 1)
		p := newPrinter(t, out, nil)
		// The parent of the second is in a process that is not traced.
		p.Export(step(3, 2, "b", "/", 0, 1, 200))
		time.Sleep(quiet - time.Millisecond)
		p.Export(step(2, 9, "a", "/", 0, 1, 200))
		out.expect(t, quiet, "2 spans")
	})
}

func TestASlowRequestStaysOneTrace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		out := make(monitor, 1)
		p := newPrinter(t, out, nil)
		p.Export(step(2, 1, "a", "b/", 0, 1, 200))
		time.Sleep(5 * time.Second)
		p.Export(step(1, 0, "a", "/", 0, 5000, 200))
		out.expect(t, quiet, "2 spans")

		p.Export(step(4, 3, "a", "orphan/", 0, 1, 200))
		out.expect(t, patience, "orphan")
	})
}

func TestATraceThatNeverEndsIsPrintedInParts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		out := make(monitor, 10)
		p := newPrinter(t, out, nil)
		for i := range 100 {
			p.Export(step(i+1, 0, "a", "/", 0, 1, 200))
			time.Sleep(patience / 40)
		}
		if err := p.Shutdown(t.Context()); err != nil || len(out) != 3 || p.account.Delivered() != 100 {
			t.Errorf("%d spans in %d parts: %v", p.account.Delivered(), len(out), err)
		}
	})
}

func TestABurstIsPrintedEarlyRatherThanLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newPrinter(t, io.Discard, nil)
		for i := range maxSpans + 1 {
			if p.Export(spantest.Server(i + 1)); i%1024 == 1023 {
				synctest.Wait()
			}
		}
		if err := p.Shutdown(t.Context()); err != nil || p.account.Delivered() != maxSpans+1 {
			t.Errorf("printed %d, lost %v: %v", p.account.Delivered(), p.account.Losses(), err)
		}
	})
}

func TestABlockedConsoleBlocksNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		out := make(monitor)
		p := newPrinter(t, out, nil)
		p.Export(spantest.Server(1))
		time.Sleep(time.Second)
		for i := range maxSpans + 9 {
			p.Export(spantest.Server(i + 2))
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := p.Shutdown(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("Shutdown returned %v", err)
		}

		<-out
		synctest.Wait()
		want := map[string]uint64{"export_queue_full": 10, "export_shutdown": maxSpans}
		if got := spantest.Nonzero(p.account.Losses()); !maps.Equal(got, want) || p.account.Delivered() != 0 {
			t.Errorf("printed %d and lost %v, want 0 and %v", p.account.Delivered(), got, want)
		}
	})
}

func TestAFailedWriteIsCounted(t *testing.T) {
	reader, out := io.Pipe()
	reader.Close()
	p := newPrinter(t, out, nil)
	p.Export(spantest.Server(1))
	if err := p.Shutdown(t.Context()); err != nil || p.account.Losses()["export_failed"] != 1 {
		t.Errorf("lost %v: %v", p.account.Losses(), err)
	}
}

// openTerminal returns the two ends of a pseudo-terminal that is 60 columns wide.
func openTerminal() (reader, writer *os.File, err error) {
	if reader, err = os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0); err != nil {
		return nil, nil, err
	}
	fd := int(reader.Fd())
	n, err := unix.IoctlGetInt(fd, unix.TIOCGPTN)
	err = errors.Join(err, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0), unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Col: 60}))
	if err == nil {
		writer, err = os.OpenFile("/dev/pts/"+strconv.Itoa(n), os.O_WRONLY|unix.O_NOCTTY, 0)
	}
	return reader, writer, err
}

func TestColourAndWidthFollowTheTerminal(t *testing.T) {
	for name, c := range map[string]struct {
		open   func() (reader, writer *os.File, err error)
		env    spantest.Env
		colour bool
		width  int
	}{
		"terminal": {openTerminal, nil, true, 0},
		"NO_COLOR": {openTerminal, spantest.Env{"NO_COLOR": "1"}, false, 60},
		"dumb":     {openTerminal, spantest.Env{"TERM": "dumb"}, false, 60},
		"pipe":     {os.Pipe, nil, false, screen.DefaultWidth},
	} {
		t.Run(name, func(t *testing.T) {
			reader, writer, err := c.open()
			if err != nil {
				t.Fatal(err)
			}
			defer reader.Close()
			defer writer.Close()
			p := newPrinter(t, writer, c.env)
			p.Export(step(1, 0, "a", "/"+strings.Repeat("p", 150), 0, 1, 500))
			if err := p.Shutdown(t.Context()); err != nil {
				t.Fatal(err)
			}
			lines := bufio.NewScanner(reader)
			lines.Scan()
			lines.Scan()
			if got := lines.Text(); strings.Contains(got, "\x1b[31m") != c.colour || !c.colour && screen.Cells(got) != c.width {
				t.Errorf("got %q", got)
			}
		})
	}
}
