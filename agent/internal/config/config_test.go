package config

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/internal/policy"
)

// load takes flags and NAME=VALUE pairs, both with spaces between, and the text of a file.
func load(t *testing.T, args, environ, file string) (*Config, error) {
	t.Helper()
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	AddFlags(flags)
	agenttest.Must(t, flags.Parse(strings.Fields(args)))
	variables := map[string]string{}
	if file != "" {
		variables["UNDERSPAN_CONFIG"] = agenttest.WriteFile(t, "underspan.yaml", file)
	}
	for _, pair := range strings.Fields(environ) {
		name, value, _ := strings.Cut(pair, "=")
		variables[name] = value
	}
	return Load(flags, func(name string) string { return variables[name] })
}

func mustLoad(t *testing.T, args, environ, file string) *Config {
	t.Helper()
	c, err := load(t, args, environ, file)
	agenttest.Must(t, err)
	return c
}

func expect(t *testing.T, got *Config, want Config) {
	t.Helper()
	for _, c := range []*Config{got, &want} {
		c.source, c.file, c.trustAll = source{}, file{}, false
	}
	want.Settings, want.StoreSize = got.Settings, cmp.Or(want.StoreSize, 8<<20)
	want.KubePeers = true
	if want.AttachHelpers == nil {
		want.AttachHelpers = HelperRuntimes
	}
	if want.Propagators == nil {
		want.Propagators = []policy.Propagator{policy.TraceContext, policy.Baggage}
	}
	if !reflect.DeepEqual(*got, want) {
		t.Errorf("got  %+v\nwant %+v", *got, want)
	}
}

func TestDefaults(t *testing.T) {
	expect(t, mustLoad(t, "", "", ""), Config{Listen: "127.0.0.1:9464", Propagation: "auto", Hooks: "auto", RingSize: 4 << 20, MaxConnections: 32768})
}

func TestEachSourceSetsEveryOption(t *testing.T) {
	dir := agenttest.FakeCgroup(t)
	btf := agenttest.WriteFile(t, "vmlinux", "")
	token := agenttest.WriteFile(t, "token", "sesame\n")
	var args, environ, file string
	for _, pair := range [][2]string{
		{"cgroup", dir}, {"pid", "7,8,7"}, {"port", "80,443"}, {"exe", "ngin?"}, {"all", "true"}, {"listen", ":0"},
		{"propagation", "off"}, {"hooks", "kprobes"}, {"btf", btf}, {"ring-size", "64k"}, {"log-level", "debug"},
		{"tracing", "off"}, {"injection", "off"}, {"propagators", "b3,Jaeger,b3"}, {"trusted-networks", "10.1.2.3/8"}, {"attach-helpers", "jvm"},
		{"token-file", token}, {"store-size", "2MiB"}, {"max-connections", "100"}, {"guess-parents", "true"}, {"max-baggage", "4kib"},
		{"message-headers", "true"}, {"read-bodies", "true"},
	} {
		key := strings.ReplaceAll(pair[0], "-", "_")
		args += " --" + pair[0] + "=" + pair[1]
		environ += strings.Replace(" UNDERSPAN_"+strings.ToUpper(key), "UNDERSPAN_PROPAGATORS", "OTEL_PROPAGATORS", 1) + "=" + pair[1]
		file += key + ": " + pair[1] + "\n"
	}
	for origin, c := range map[Origin]*Config{
		FromFlag: mustLoad(t, args, "", ""), FromVariable: mustLoad(t, "", environ, ""), FromFile: mustLoad(t, "", "", file),
	} {
		expect(t, c, Config{
			Cgroup: dir, PIDs: []uint32{7, 8}, Ports: []uint16{80, 443}, Exes: []string{"ngin?"}, All: true, Listen: ":0",
			Propagation: "off", Hooks: "kprobes", BTF: btf, RingSize: 64 << 10, LogLevel: slog.LevelDebug,
			Propagators: []policy.Propagator{policy.B3, policy.Jaeger}, AttachHelpers: []string{"jvm"},
			Token: "sesame", tokenFile: token, StoreSize: 2 << 20, MaxConnections: 100, ExtraBaggage: 3 << 10,
			Switches: policy.Switches{
				NoTracing: true, NoInjection: true, GuessParents: true, MessageHeaders: true, ReadBodies: true,
				Distrust: true, Trusted: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")},
			},
		})
		for _, o := range options {
			if c.Origin(o.name) != origin && !strings.HasPrefix(o.name, "kube") { // They do not go with a port.
				t.Errorf("%s comes from the %s, want the %s", o.name, c.Origin(o.name), origin)
			}
		}
	}
}

func TestFlagBeatsVariableBeatsFile(t *testing.T) {
	expect(t, mustLoad(t,
		"--port 1 --port 2 --all=false",
		"UNDERSPAN_PORT=3 UNDERSPAN_ALL=yes UNDERSPAN_EXE=a,b UNDERSPAN_HOOKS=",
		"port: 4\nexe: [c]\nhooks: tracepoints\n",
	), Config{
		Ports: []uint16{1, 2}, Exes: []string{"a", "b"}, Hooks: "tracepoints",
		Listen: DefaultListen, Propagation: "auto", RingSize: 4 << 20, MaxConnections: 32768,
	})
	other := agenttest.WriteFile(t, "other.yaml", "port: 5")
	if c := mustLoad(t, "--config "+other, "", "port: 4"); !slices.Equal(c.Ports, []uint16{5}) {
		t.Errorf("got ports %v, want those of --config", c.Ports)
	}
}

func TestToken(t *testing.T) {
	c := mustLoad(t, "", "UNDERSPAN_TOKEN=sesame", "")
	if c.Token != "sesame" || strings.Contains(fmt.Sprint(c.Settings), "sesame") {
		t.Errorf("got the token %q and the settings %v", c.Token, c.Settings)
	}
	for path, want := range map[string]string{
		agenttest.WriteFile(t, "empty", "\n"): "it is empty", agenttest.WriteFile(t, "words", "open sesame"): "one word", t.TempDir(): "is a directory",
	} {
		_, err := load(t, "--token-file "+path, "UNDERSPAN_TOKEN=other", "")
		if got := fmt.Sprint(err); !strings.Contains(got, want) || strings.Contains(got, "sesame") {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestKubernetesServiceLinkIsNoPort(t *testing.T) {
	if c := mustLoad(t, "", "UNDERSPAN_PORT=tcp://127.0.0.1:9464", "port: 80"); !slices.Equal(c.Ports, []uint16{80}) {
		t.Errorf("got ports %v", c.Ports)
	}
}

func TestWhatIsSelected(t *testing.T) {
	fence := "--cgroup " + agenttest.FakeCgroup(t)
	for args, want := range map[string][2]bool{
		"": {false, false}, "--all": {true, true}, "--pid 1": {true, false}, "--all --port 80": {true, true},
		fence: {true, true}, fence + " --exe x": {true, false}, fence + " --all --port 80": {true, true},
	} {
		if c := mustLoad(t, args, "", ""); [2]bool{c.Selects(), c.Everything()} != want {
			t.Errorf("%q: selects %v, everything %v; want %v", args, c.Selects(), c.Everything(), want)
		}
	}
}

func TestExePathIsResolved(t *testing.T) {
	target, err := filepath.EvalSymlinks(agenttest.WriteFile(t, "python3.11", ""))
	agenttest.Must(t, err)
	t.Chdir(filepath.Dir(target))
	agenttest.Must(t, os.Symlink(target, "python3"))
	if c := mustLoad(t, "--exe ./python3", "", ""); !slices.Contains(c.Exes, target) {
		t.Errorf("got %q, want %s among them", c.Exes, target)
	}
}

func TestPropagatorsFollowTheSpecification(t *testing.T) {
	for value, want := range map[string]string{
		"none": "[] 0", "b3,NONE,jaeger": "[] 0", "xray,b3multi": "[b3multi] 1", "xray,ottrace": "[jaeger] 2", "": "[jaeger] 0",
	} {
		c := mustLoad(t, "", "OTEL_PROPAGATORS="+value, "propagators: jaeger")
		if got := fmt.Sprint(c.Propagators, len(c.Warnings)); got != want || c.Propagators == nil {
			t.Errorf("%q: got the formats and warnings %s, want %s", value, got, want)
		}
	}
}

func TestTrustedNetworks(t *testing.T) {
	for value, want := range map[string]string{
		"all": "false []", "none": "true []", "loopback": "true [127.0.0.0/8 ::1/128]", "all,::1": "false [::1/128]",
		"192.0.2.7,::ffff:10.0.0.0/104,10.0.0.0/8": "true [192.0.2.7/32 10.0.0.0/8]",
	} {
		if s := mustLoad(t, "--trusted-networks "+value, "", "").Switches; fmt.Sprint(s.Distrust, s.Trusted) != want {
			t.Errorf("%s: got %+v, want %s", value, s, want)
		}
	}
}

func TestRingSizes(t *testing.T) {
	for text, want := range map[string]int{"4096": 4096, "4096B": 4096, "4 KiB": 4096, "16Mi": 16 << 20, "16mb": 16 << 20, "1G": 1 << 30} {
		if c := mustLoad(t, "", "", "ring_size: "+text); c.RingSize != want {
			t.Errorf("%s: got %d, want %d", text, c.RingSize, want)
		}
	}
}

func TestBadValuesNameSourceAndRemedy(t *testing.T) {
	ports := "1"
	for port := 2; port <= 1025; port++ {
		ports += fmt.Sprint(",", port)
	}
	for _, c := range []struct{ args, environ, want string }{
		{"--port " + ports, "", `--port: "1025" is one too many`},
		{"--port 0", "", `--port: "0" is not a port; give a number from 1 to 65535`},
		{"--port 65536", "", "from 1 to 65535"},
		{"--port 80,", "", "--port: the value is empty"},
		{"", "UNDERSPAN_PORT=http", `UNDERSPAN_PORT: "http" is not a port`},
		{"--pid nginx", "", "select by name with --exe"},
		{"--pid -1", "", "above 0"},
		{"--exe [a", "", "close each ["},
		{"--exe */bin/x", "", "give a full path"},
		{"--cgroup=", "", "--cgroup: the value is empty"},
		{"--cgroup /", "", `"/" is not a cgroup`},
		{"--all=maybe", "", "use true or false"},
		{"--listen 9464", "", "use HOST:PORT"},
		{"--listen :http", "", "use HOST:PORT"},
		{"--propagation on", "", "use one of auto, header, tcp-option, off"},
		{"--propagators xray", "", "is not a known format"},
		{"--trusted-networks 10.0.0.0/33", "", "is not a network"},
		{"--trusted-networks fe80::1%eth0", "", "is not a network"},
		{"--hooks fentry", "", "use one of auto, kprobes, tracepoints"},
		{"--btf /", "", "is a directory"},
		{"--btf /absent", "", "no such file"},
		{"--ring-size 2048", "", "power of two from 4KiB to 1GiB"},
		{"--ring-size 3MiB", "", "power of two"},
		{"--ring-size 2GiB", "", "power of two"},
		{"--ring-size 8mm", "", "power of two"},
		{"--max-baggage 8193", "", "from 1KiB to 8KiB"},
		{"--max-connections 63", "", "whole number from 64 to 1048576"},
		{"--max-connections 1048577", "", "whole number from 64"},
		{"--max-connections 8k", "", "whole number from 64"},
		{"--log-level loud", "", "use one of debug, info, warn, error"},
		{"--config=", "", "--config: the value is empty"},
		{"--config /absent", "", "/absent (no such file or directory); check the path"},
		{"--config /dev/zero", "", "larger than 1 MiB"},
	} {
		if _, err := load(t, c.args, c.environ, ""); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s%s: got %v, want %q", c.args, c.environ, err, c.want)
		}
	}
}
