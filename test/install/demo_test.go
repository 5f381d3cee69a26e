package install

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/testenv"
	"github.com/underspan/underspan/test/internal/harness"
)

func TestDemo(t *testing.T) {
	testenv.NeedRoot(t)
	bin := t.TempDir()

	t.Run("shows three joined traces", func(t *testing.T) {
		demo := startDemo(t, bin)
		if err := demo.wait(); err != nil {
			t.Fatalf("%v\n%s", err, demo.text())
		}
		defer t.Log(demo.text())
		traces := regexp.MustCompile(`(?m)^trace [0-9a-f]{32} .*\n((?: .*\n)+)`).FindAllStringSubmatch(demo.text(), -1)
		if len(traces) != 3 {
			t.Fatalf("got %d traces, want 3", len(traces))
		}
		expectOrder(t, traces[0][1], "201", "201", "OK")
		took := expectOrder(t, traces[1][1], "201", "201", "OK")
		expectOrder(t, traces[2][1], "500 ERROR", "502 ERROR", "UNAVAILABLE ERROR")
		if len(took) > 4 && took[4] < 600*time.Millisecond {
			t.Errorf("the slow fraud check shows as %v, less than it sleeps", took[4])
		}
	})

	for name, signal := range map[string]syscall.Signal{"Ctrl-C": syscall.SIGINT, "a closed terminal": syscall.SIGHUP} {
		t.Run("clears up after "+name, func(t *testing.T) {
			demo := startDemo(t, bin)
			demo.SignalGroup(signal)
			demo.await(`demo: interrupted`, harness.Patience)
			if demo.wait() == nil {
				t.Errorf("make reports success:\n%s", demo.text())
			}
		})
	}
}

// expectOrder checks one waterfall, given the outcome at each service, and returns the duration of each row.
func expectOrder(t *testing.T, waterfall, storefront, checkout, payments string) (took []time.Duration) {
	t.Helper()
	want := []string{
		"storefront POST /orders " + storefront,
		"storefront └ → POST /checkouts " + checkout,
		"checkout └ POST /checkouts " + checkout,
		"checkout ├ → shop.Payments/Screen OK",
		"payments │ └ shop.Payments/Screen OK",
		"checkout └ → shop.Payments/Charge " + payments,
		"payments └ shop.Payments/Charge " + payments,
	}
	var got []string
	for line := range strings.Lines(regexp.MustCompile(`127\.0\.0\.1:\d+`).ReplaceAllString(waterfall, "")) {
		// The last two columns are the duration and the bar.
		words := strings.Fields(line)
		d, err := time.ParseDuration(words[len(words)-2])
		harness.Check(t, err)
		got, took = append(got, strings.Join(words[:len(words)-2], " ")), append(took, d)
	}
	if !slices.Equal(got, want) {
		t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
	return took
}

// startDemo runs `make demo` with no tool but Go, and returns as the first order is placed. When the test ends,
// all that the demo had made by then must be gone.
func startDemo(t *testing.T, bin string) *session {
	t.Helper()
	path, temp := t.TempDir(), t.TempDir()
	for _, tool := range []string{"go", "id"} {
		harness.Check(t, os.Symlink(harness.Tool(t, tool), filepath.Join(path, tool)))
	}
	demo := start(t, with(command(checkout, "make", "demo", "BIN="+bin), "PATH="+path, "TMPDIR="+temp))
	cgroup := demo.await(`(?s)--cgroup (\S+).*\n1\. `, patience)[1]

	processes := running(bin)
	if len(processes) != 5 {
		t.Errorf("%d processes run, want the demo, the agent and three services", len(processes))
	}
	objects := harness.ObjectsOf(t, processes...)
	t.Cleanup(func() {
		if left := running(bin); len(left) > 0 {
			t.Errorf("processes left behind: %v", left)
		}
		if _, err := os.Stat(cgroup); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("the cgroup %s is left behind (%v)", cgroup, err)
		}
		if files, err := os.ReadDir(temp); len(files) > 0 || err != nil {
			t.Errorf("temporary files left behind: %v, %v", files, err)
		}
		// The kernel frees these a little after their last user.
		harness.Eventually(t, objects.Gone)
	})
	return demo
}

// running returns the processes whose executable is below dir.
func running(dir string) (pids []int) {
	links, _ := filepath.Glob("/proc/[0-9]*/exe") // The pattern is well formed.
	for _, link := range links {
		if exe, err := os.Readlink(link); err == nil && strings.HasPrefix(exe, dir+"/") {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(link))) // Only a PID starts with a digit there.
			pids = append(pids, pid)
		}
	}
	return pids
}
