package agent

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/spf13/pflag"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/agent/internal/config"
)

// reloading is an agent with a file, whose reloads the test calls for.
type reloading struct {
	session
	*stages
	reload func(text string)
}

func newReloading(t *testing.T, text string) *reloading {
	r := &reloading{}
	path := agenttest.WriteFile(t, "underspan.yaml", text)
	r.env = map[string]string{"UNDERSPAN_CONFIG": path, "UNDERSPAN_LISTEN": "off"}
	a := r.app()
	flags := new(pflag.FlagSet)
	config.AddFlags(flags)
	cfg, err := config.Load(flags, a.getenv)
	agenttest.Must(t, err)
	r.stages, err = a.open(cfg, r.options())
	agenttest.Must(t, err)
	t.Cleanup(r.Close)
	watcher := cfg.Watch()
	r.reload = func(text string) {
		agenttest.Must(t, os.WriteFile(path, []byte(text), 0o644))
		watcher.Refresh()
		r.reloader.Reload(t.Context(), watcher)
	}
	return r
}

func TestReloadAppliesAllOrNothing(t *testing.T) {
	fence, pid := billing(t)
	head := "cgroup: " + fence + "\n"
	r := newReloading(t, head+"exe: other")
	r.reload(head + "exe: billing.sh\ninjection: off\nring_size: 4k\nsampling: {services: [{service: billing, ratio: 0.5}]}")
	agenttest.Contains(t, r.stderr.String(), "changed=exe,injection,sampling.services", `after a restart" keys=ring_size`)

	for text, want := range map[string]string{
		"sampling: {ration: 1}": "line 2: unknown key",
		"pid: 9999999":          "no such process",
		"port: [1, 2, 3]":       "too many ports",
		"export: {destinations: [{type: otlp, endpoint: 'ftp://127.0.0.1'}]}": "endpoint",
	} {
		r.reload(head + text)
		state := r.status().Config
		agenttest.Contains(t, state.Error, want)
		if state.Injection || !r.kernel.Switches().NoInjection || r.kernel.Sampling(pid).Default.Ratio != 0.5 || !r.kernel.Selected(pid) {
			t.Errorf("%s: the settings in force have changed: %+v", text, r.status())
		}
	}

	r.reload(head + "exe: other\nlog_level: error")
	state := r.status().Config
	if state.Error != "" || state.RestartNeeded != nil || state.Reloads != 2 || state.Refused != 4 || r.kernel.Selected(pid) {
		t.Errorf("got %+v", state)
	}
	if n := strings.Count(r.stderr.String(), "msg=reloaded"); n != 1 {
		t.Errorf("the new log level is not in force:\n%s", &r.stderr)
	}
}

func TestSelectorsForAnotherFenceWaitForARestart(t *testing.T) {
	fence, pid := billing(t)
	r := newReloading(t, "exe: other\ncgroup: "+fence)
	r.reload("tracing: off\ncgroup: " + agenttest.FakeCgroup(t))
	if got := r.status().Config.RestartNeeded; r.kernel.Selected(pid) || !slices.Equal(got, []string{"cgroup", "exe"}) || !r.kernel.Switches().NoTracing {
		t.Errorf("%v wait, and %v are selected", got, r.kernel.PIDs())
	}
}

func TestHangupReloadsUnderRun(t *testing.T) {
	for want, flags := range map[string][]string{
		"msg=reloaded":    {"--config", agenttest.WriteFile(t, "underspan.yaml", "{}")},
		"ignoring SIGHUP": nil,
	} {
		cmd, stderr := child(t, "", append([]string{"run", "--cgroup", agenttest.FakeCgroup(t), "--listen", "off"}, flags...)...)
		agent := agenttest.Start(t, cmd)
		awaitLog(t, stderr, "ready", "listen")
		agent.Signal(t, syscall.SIGHUP)
		agenttest.Eventually(t, want, func() bool { return strings.Contains(stderr.String(), want) })
		agent.Signal(t, syscall.SIGTERM)
		if _, status := agent.Wait(); status != 0 {
			t.Errorf("status %d:\n%s", status, stderr)
		}
	}
}

func TestReloadedLevelReachesTheCommandsLog(t *testing.T) {
	path := agenttest.WriteFile(t, "underspan.yaml", "{}")
	cmd, stderr := child(t, "", "run", "--cgroup", agenttest.FakeCgroup(t), "--listen", "off", "--config", path)
	agenttest.Start(t, cmd)
	awaitLog(t, stderr, "ready", "listen")
	agenttest.Must(t, os.WriteFile(path, []byte("log_level: warn\nring_size: 4k"), 0o644))
	awaitLog(t, stderr, `"some changes take effect only after a restart"`, "keys")
	if strings.Contains(stderr.String(), "msg=reloaded") {
		t.Errorf("the new log level is not in force:\n%s", stderr)
	}
}

func TestConfigCheck(t *testing.T) {
	var s session
	if status := s.main(t, "config check ../examples/underspan.yaml --port 80"); status != 0 || s.kernel.ring != nil {
		t.Errorf("status %d: %s", status, &s.stderr)
	}
	agenttest.Contains(t, strings.Join(strings.Fields(s.stdout.String()), " "), "port 80 flag", "sampling.ratio 0.25 file", "are valid")

	for text, want := range map[string]string{
		"prot: 80": `line 1: unknown key "prot"; did you mean port?`,
		"export: {destinations: [{type: otlp, protocol: smoke}]}": "protocol",
	} {
		var s session
		if status := s.main(t, fmt.Sprint("config check ", agenttest.WriteFile(t, "u.yaml", text))); status != 2 {
			t.Errorf("%s: status %d", text, status)
		}
		expectOneLine(t, s.stderr.String(), want)
	}
}
