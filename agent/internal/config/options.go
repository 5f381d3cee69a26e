package config

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/policy"
)

type kind uint8

const (
	single kind = iota
	toggle      // a flag that needs no value
	list        // may be repeated, and written with commas
)

// option defines a flag, its variable and its YAML key.
type option struct {
	name   string
	kind   kind
	preset string
	help   string
	// live options can change while the agent runs.
	live bool
	// standard is the OpenTelemetry variable that takes the place of the UNDERSPAN_* one. As the specification
	// asks, a value in it that is not known is passed over with a warning.
	standard string
	// set is called once for each value. Its error continues a sentence that starts with the value.
	set func(c *Config, value string) error
}

var options = []option{
	{name: "cgroup", set: setCgroup,
		help: "trace nothing outside this cgroup `DIR`; alone, trace all that runs in it"},
	{name: "pid", live: true, kind: list, set: addPID,
		help: "trace process `N` and its descendants (repeatable)"},
	{name: "port", live: true, kind: list, set: addPort,
		help: "trace what listens on TCP port `P`, and its descendants (repeatable)"},
	{name: "exe", live: true, kind: list, set: addExe,
		help: "trace programs whose path or name matches `GLOB` (repeatable)"},
	{name: "all", live: true, kind: toggle, preset: "false", set: boolean(func(c *Config, on bool) { c.All = on }),
		help: "trace every process"},
	{name: "kube-node", set: setKubeNode,
		help: "watch the pods of the Kubernetes node `NAME`; alone, trace those that the rules allow"},
	{name: "kubeconfig", set: func(c *Config, path string) error { c.Kubeconfig = path; return nil },
		help: "reach Kubernetes as this `FILE` says, and not by the pod's service account"},
	{name: "kube-peers", kind: toggle, preset: "true", set: boolean(func(c *Config, on bool) { c.KubePeers = on }),
		help: "watch the cluster's Services, to name those that are called"},
	{name: "tracing", live: true, preset: "on", set: boolean(func(c *Config, on bool) { c.Switches.NoTracing = !on }),
		help: "`STATE` of tracing: off leaves all traffic alone"},
	{name: "injection", live: true, preset: "on", set: boolean(func(c *Config, on bool) { c.Switches.NoInjection = !on }),
		help: "`STATE` of injection: off traces, but changes no byte"},
	{name: "listen", preset: DefaultListen, set: setListen,
		help: "serve the viewer, metrics, health and status on `ADDR`, or off"},
	{name: "token-file", set: func(c *Config, path string) error { c.tokenFile = path; return nil },
		help: "ask for the token in `FILE`, in place of UNDERSPAN_TOKEN, on all routes but metrics and health"},
	{name: "store-size", preset: "8MiB", set: setStoreSize,
		help: "`SIZE` of the memory for recent traces, or 0 to keep none"},
	{name: "propagation", preset: "auto",
		set:  oneOf(func(c *Config) *string { return &c.Propagation }, "auto", "header", "tcp-option", "off"),
		help: "`MODE` of passing context on: auto, header, tcp-option or off"},
	{name: "propagators", kind: list, preset: "tracecontext,baggage", standard: "OTEL_PROPAGATORS", set: addPropagator,
		help: "`FORMATS` of context: tracecontext, baggage, b3, b3multi, jaeger or none"},
	{name: "max-baggage", preset: "1KiB", set: setMaxBaggage,
		help: "`SIZE` of the baggage that a request's calls get, up to 8KiB"},
	{name: "trusted-networks", live: true, kind: list, preset: "all", set: addTrusted,
		help: "accept context only from traced processes and these `NETWORKS`: CIDRs, loopback, private, all or none"},
	{name: "attach-helpers", kind: toggle, preset: "true", set: setAttachHelpers,
		help: "load the helpers into Node, JVM and .NET processes that are running: true, false, or some of node, jvm and dotnet"},
	{name: "guess-parents", live: true, kind: toggle, preset: "false", set: boolean(func(c *Config, on bool) { c.Switches.GuessParents = on }),
		help: "take the only request in flight for the parent of a call that shows none, and mark it as guessed"},
	{name: "message-headers", live: true, kind: toggle, preset: "false", set: boolean(func(c *Config, on bool) { c.Switches.MessageHeaders = on }),
		help: "add context to the headers of messages that Node and Java send to Kafka, RabbitMQ and NATS"},
	{name: "read-bodies", live: true, kind: toggle, preset: "false", set: boolean(func(c *Config, on bool) { c.Switches.ReadBodies = on }),
		help: "read JSON bodies for the operations and errors of GraphQL and JSON-RPC, and for the models and token counts of AI APIs"},
	{name: "hooks", preset: "auto",
		set:  oneOf(func(c *Config) *string { return &c.Hooks }, "auto", "kprobes", "tracepoints"),
		help: "`KIND` of kernel hooks: auto, kprobes or tracepoints"},
	{name: "btf", set: setBTF,
		help: "read kernel types from `FILE`, for a kernel built without BTF"},
	{name: "ring-size", preset: "4MiB", set: setRingSize,
		help: "`SIZE` of the kernel's event buffer, a power of two"},
	{name: "max-connections", preset: "32768", set: setMaxConnections,
		help: "`NUMBER` of connections that the kernel can follow at once"},
	{name: "log-level", live: true, preset: "info", set: setLogLevel,
		help: "`LEVEL` of logging: debug, info, warn or error"},
}

var errEmpty = errors.New("the value is empty; give one, or leave the option out")

func (o option) key() string      { return strings.ReplaceAll(o.name, "-", "_") }
func (o option) variable() string { return cmp.Or(o.standard, "UNDERSPAN_"+strings.ToUpper(o.key())) }

func setCgroup(c *Config, value string) error {
	dir, err := filepath.Abs(value)
	if err == nil {
		_, err = os.Stat(filepath.Join(dir, "cgroup.procs"))
	}
	if err != nil {
		return fmt.Errorf("is not a cgroup (%w); give a directory below the cgroup mount, such as "+
			"/sys/fs/cgroup/system.slice", cause(err))
	}
	c.Cgroup = dir
	return nil
}

func addPID(c *Config, value string) error {
	pid, err := strconv.ParseUint(value, 10, 31)
	if err != nil || pid == 0 {
		return errors.New("is not a process ID; give a number above 0, or select by name with --exe")
	}
	c.PIDs = appendNew(c.PIDs, uint32(pid))
	return nil
}

func addPort(c *Config, value string) error {
	port, err := strconv.ParseUint(value, 10, 16)
	if err != nil || port == 0 {
		return errors.New("is not a port; give a number from 1 to 65535")
	}
	if c.Ports = appendNew(c.Ports, uint16(port)); len(c.Ports) > policy.MaxPorts {
		return fmt.Errorf("is one too many; give at most %d ports, or select by --exe or --cgroup", policy.MaxPorts)
	}
	return nil
}

func addExe(c *Config, glob string) error {
	if _, err := filepath.Match(glob, ""); err != nil {
		return errors.New(`is not a valid pattern; close each [ and write a literal one as \[`)
	}
	if strings.IndexAny(glob, "“”‘’") == 0 {
		return errors.New("is in typographic quotes; use straight ones")
	}
	if strings.Contains(glob, "/") {
		if strings.HasPrefix(glob, "*") {
			return errors.New("cannot match, as * does not cross a /; give a full path, or a base name alone")
		}
		var err error
		if glob, err = filepath.Abs(glob); err != nil {
			return fmt.Errorf("cannot be resolved (%w); give a full path", err)
		}
		// The kernel knows an executable by its real path: /usr/bin/python3 runs as /usr/bin/python3.11.
		if target, err := filepath.EvalSymlinks(glob); err == nil {
			c.Exes = appendNew(c.Exes, target)
		}
	}
	c.Exes = appendNew(c.Exes, glob)
	return nil
}

func boolean(set func(c *Config, on bool)) func(*Config, string) error {
	return func(c *Config, value string) error {
		on, err := parseBool(value)
		set(c, on)
		return err
	}
}

func parseBool(value string) (bool, error) {
	switch strings.ToLower(value) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, errors.New("is not valid; use true or false, or on or off")
}

func setListen(c *Config, value string) error {
	// Tools that speak YAML 1.1, such as Helm, rewrite an unquoted off as false.
	if strings.EqualFold(value, Off) || strings.EqualFold(value, "false") {
		c.Listen = Off
		return nil
	}
	_, port, err := net.SplitHostPort(value)
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return fmt.Errorf("is not an address; use HOST:PORT, such as %s, or off", DefaultListen)
	}
	c.Listen = value
	return nil
}

func oneOf(field func(*Config) *string, choices ...string) func(*Config, string) error {
	return func(c *Config, value string) error {
		if value = strings.ToLower(value); value == "false" {
			value = Off // see setListen
		}
		if !slices.Contains(choices, value) {
			return fmt.Errorf("is not valid; use one of %s", strings.Join(choices, ", "))
		}
		*field(c) = value
		return nil
	}
}

func setBTF(c *Config, value string) error {
	info, err := os.Stat(value)
	if err == nil && info.IsDir() {
		err = errors.New("is a directory")
	}
	if err != nil {
		return fmt.Errorf("cannot be read (%w); give a BTF file made for the running kernel", cause(err))
	}
	c.BTF = value
	return nil
}

func setRingSize(c *Config, value string) error {
	var size conf.Size
	if size.UnmarshalText([]byte(value)) != nil || size < 4096 || size > math.MaxInt32 || size&(size-1) != 0 {
		return errors.New("is not valid; use a power of two from 4KiB to 1GiB, such as 16MiB")
	}
	c.RingSize = int(size)
	return nil
}

func setMaxConnections(c *Config, value string) (err error) {
	if c.MaxConnections, err = strconv.Atoi(value); err != nil || c.MaxConnections < 64 || c.MaxConnections > 1<<20 {
		return errors.New("is not valid; use a whole number from 64 to 1048576, such as 8192")
	}
	return nil
}

func setStoreSize(c *Config, value string) error {
	var size conf.Size
	if size.UnmarshalText([]byte(value)) != nil || size != 0 && size < 1<<20 || size > 1<<30 {
		return errors.New("is not valid; use 0, or a size from 1MiB to 1GiB, such as 32MiB")
	}
	c.StoreSize = int(size)
	return nil
}

func setLogLevel(c *Config, value string) error {
	if strings.EqualFold(value, "warning") {
		value = "warn"
	}
	if c.LogLevel.UnmarshalText([]byte(value)) != nil {
		return errors.New("is not valid; use one of debug, info, warn, error")
	}
	return nil
}

func appendNew[T comparable](list []T, item T) []T {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}

// cause drops the operation and path from a file error, for a message that names the path itself.
func cause(err error) error {
	if pathErr, ok := errors.AsType[*os.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
