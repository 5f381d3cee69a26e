package agent

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"os"
	"os/exec"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/agent/internal/cli"
	"github.com/underspan/underspan/agent/internal/reload"
	"github.com/underspan/underspan/internal/policy"
	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes"
)

// TestMain lets the test binary stand in for underspan, on a fake kernel.
func TestMain(m *testing.M) {
	if mode, ok := os.LookupEnv("TEST_KERNEL"); ok {
		a := &app{version: "v1.2.3", stdout: os.Stdout, stderr: os.Stderr, getenv: os.Getenv, kernel: childKernel(mode)}
		os.Exit(a.main(context.Background(), os.Args[1:]))
	}
	os.Exit(m.Run())
}

// child returns an agent to run as a process, and what will take its standard error.
func child(t *testing.T, kernel string, args ...string) (*exec.Cmd, *agenttest.Buffer) {
	self, err := os.Executable()
	agenttest.Must(t, err)
	cmd, stderr := exec.Command(self, args...), new(agenttest.Buffer)
	cmd.Stderr = stderr
	cmd.Env = []string{"TEST_KERNEL=" + kernel, "PATH=/usr/bin:/bin", "GOCOVERDIR=" + t.TempDir(), "GORACE=atexit_sleep_ms=0"}
	return cmd, stderr
}

// session is an agent inside the test's own process.
type session struct {
	kernel         fakeKernel
	env            map[string]string
	stdout, stderr agenttest.Buffer
}

func (s *session) app() *app {
	getenv := func(name string) string { return s.env[name] }
	return &app{version: "v1.2.3", stdout: &s.stdout, stderr: &s.stderr, getenv: getenv, kernel: &s.kernel}
}

// options are those of run, with a log whose level a reload can change.
func (s *session) options() cli.OpenOptions {
	level := new(slog.LevelVar)
	log := slog.New(slog.NewTextHandler(&s.stderr, &slog.HandlerOptions{Level: level}))
	return cli.OpenOptions{Console: &s.stdout, Log: log, Reload: reload.Options{Selects: true, SetLevel: level.Set}}
}

func (s *session) main(t *testing.T, line string) int {
	return s.app().main(t.Context(), strings.Fields(line))
}

// awaitLog returns the value of key in the log line with this message.
func awaitLog(t *testing.T, log *agenttest.Buffer, message, key string) string {
	t.Helper()
	line := regexp.MustCompile(`msg=` + message + `.* ` + key + `=(\S+).*\n`)
	agenttest.Eventually(t, "the log says "+message, func() bool { return line.MatchString(log.String()) })
	return line.FindStringSubmatch(log.String())[1]
}

func expectOneLine(t *testing.T, stderr string, want string) {
	t.Helper()
	if !strings.HasPrefix(stderr, "underspan: ") || strings.Count(stderr, "\n") != 1 || !strings.Contains(stderr, want) {
		t.Errorf("got %q, want one line with %q", stderr, want)
	}
}

func TestMisuseGivesOneLineAndStatus2(t *testing.T) {
	for line, want := range map[string]string{
		"run":                            "select with --port P",
		"run --prot 80":                  "unknown flag: --prot; see underspan run --help",
		"run --\x1b[2J":                  `--\x1b[2J`,
		"run --port":                     "needs an argument",
		"run --port http":                "from 1 to 65535",
		"run --exe a b":                  "quote a pattern",
		"run --listen off --pid 9999999": "no such process",
		"stats":                          "did you mean status?",
		"exec":                           "exec needs a command",
		"exec --port 80 -- true":         "leave out --port",
		"exec --hooks x -- true":         "use one of",
		"doctor --ring-size 5":           "power of two",
		"status --addr 9464":             "give --addr HOST:PORT",
		"config check":                   "there is no file to check",
		"config chek":                    "did you mean check?",
		"version now":                    `unexpected argument "now"`,
	} {
		var s session
		if status := s.main(t, line); status != 2 || s.stdout.String() != "" {
			t.Errorf("%s: status %d, output %q", line, status, &s.stdout)
		}
		expectOneLine(t, s.stderr.String(), want)
	}
}

func TestHelpAndVersion(t *testing.T) {
	for line, want := range map[string]string{
		"": "Available Commands", "help run": "--port P", "exec --help": "--propagation MODE",
		"version": "underspan v1.2.3 (go", "--version": "underspan v1.2.3 (go",
	} {
		var s session
		if status := s.main(t, line); status != 0 || s.stderr.String() != "" {
			t.Errorf("%s: status %d, log %q", line, status, &s.stderr)
		}
		agenttest.Contains(t, s.stdout.String(), want)
	}
}

func TestKernelErrorIsOneLineAndStatus1(t *testing.T) {
	var s session
	s.kernel.openErr = errors.Join(errors.New("this kernel has no BTF"), errors.New("give --btf FILE"))
	if status := s.main(t, "run --port 80 --listen 127.0.0.1:0"); status != 1 {
		t.Errorf("status %d", status)
	}
	expectOneLine(t, s.stderr.String(), "this kernel has no BTF; give --btf FILE")
}

func TestBadExportVariableIsFoundBeforeTheKernelIsTouched(t *testing.T) {
	s := session{env: map[string]string{"OTEL_EXPORTER_OTLP_ENDPOINT": "ftp://127.0.0.1"}}
	if status := s.main(t, "run --port 80 --listen off"); status != 2 || s.kernel.ring != nil {
		t.Errorf("status %d, opened %v", status, s.kernel.ring != nil)
	}
	expectOneLine(t, s.stderr.String(), "OTEL_EXPORTER_OTLP_ENDPOINT")
}

func TestSettingsReachTheProbes(t *testing.T) {
	fence, btf := agenttest.FakeCgroup(t), agenttest.WriteFile(t, "vmlinux", "")
	for selectors, want := range map[string]probes.Options{
		"":                {Everything: true},
		"--pid 1":         {},
		"--port 80":       {Ports: []uint16{80}},
		"--exe nginx":     {WatchExecs: true},
		"--all --port 80": {Everything: true},
	} {
		var s session
		s.main(t, "doctor --attach-helpers --propagators b3 --hooks kprobes --propagation off --ring-size 4k --max-connections 99 --btf "+btf+" --cgroup "+fence+" "+selectors)
		want.Fence, want.BTF, want.Hooks, want.Propagation, want.RingSize = fence, btf, "kprobes", "off", 4096
		want.Propagators = []policy.Propagator{policy.B3}
		want.AttachHelpers, want.MaxConnections = true, 99
		if want.Log = s.kernel.options.Log; !reflect.DeepEqual(s.kernel.options, want) {
			t.Errorf("%s: got %+v, want %+v", selectors, s.kernel.options, want)
		}
	}
}

func TestDoctorFailsOnlyForARequiredFeature(t *testing.T) {
	features := []report.Feature{
		{Name: "kprobes", Detail: "not built", Lost: "io_uring", Remedy: "use another kernel"},
		{Name: "btf", Required: true, Remedy: "give --btf FILE"},
	}
	s := &session{kernel: fakeKernel{features: features[:1]}, env: map[string]string{"UNDERSPAN_PORT": "80,81"}}
	if status := s.main(t, "doctor"); status != 0 {
		t.Errorf("status %d without an optional feature", status)
	}
	agenttest.Contains(t, strings.Join(strings.Fields(s.stdout.String()), " "),
		"port 80, 81 variable", "kprobes off not built lost: io_uring remedy: use another kernel")

	s = &session{kernel: fakeKernel{features: features}}
	if status := s.main(t, "doctor --json"); status != 1 {
		t.Errorf("status %d without a required feature", status)
	}
	expectOneLine(t, s.stderr.String(), "without btf; give --btf FILE")
	var got struct{ Features []report.Feature }
	if err := json.Unmarshal([]byte(s.stdout.String()), &got); err != nil || !reflect.DeepEqual(got.Features, features) {
		t.Errorf("got %+v (%v)", got, err)
	}
}
