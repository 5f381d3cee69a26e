// Package config works out the agent's settings from flags, UNDERSPAN_* variables and a YAML file, in
// that order of precedence.
package config

//go:generate go test -run TestReferenceIsCurrent . -update

import (
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/underspan/underspan/agent/internal/discovery/kube"
	"github.com/underspan/underspan/agent/internal/sampling"
	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/policy"
)

// Off is the value of Listen that serves nothing.
const Off = "off"

// DefaultListen is where the admin server listens unless told otherwise.
const DefaultListen = "127.0.0.1:9464"

// Config is the validated settings.
type Config struct {
	Cgroup      string
	PIDs        []uint32
	Ports       []uint16
	Exes        []string
	All         bool
	Listen      string
	Propagation string
	Hooks       string
	BTF         string
	RingSize    int
	LogLevel    slog.Level

	MaxConnections int

	// KubeNode is "" without Kubernetes.
	KubeNode, Kubeconfig string
	KubePeers            bool

	Propagators  []policy.Propagator
	ExtraBaggage int
	// AttachHelpers are those of HelperRuntimes whose running processes get one.
	AttachHelpers []string
	Switches      policy.Switches
	trustAll      bool

	// Token is the admin server's, or "". It is no Setting, so that nothing shows it.
	Token     string
	tokenFile string
	StoreSize int

	Sections

	// Warnings are about values that were passed over.
	Warnings []string

	// Settings lists every option, and each key that is set in a section, with its value and origin.
	Settings []Setting

	source source
	// file is what the file says, whether or not that counts.
	file file
}

// Sections are the parts of the file that have keys of their own. Those that are live can change while the
// agent runs.
type Sections struct {
	Sampling   sampling.Settings `yaml:"sampling" live:"true" doc:"Which traces are exported; see [sampling.md](sampling.md)."`
	Spans      conf.Spans        `yaml:"spans" live:"true" doc:"How spans are named, described and kept; see [spans.md](spans.md)."`
	Kubernetes kube.Settings     `yaml:"kubernetes" live:"true" doc:"Which pods are traced, given kube_node; see [kubernetes.md](kubernetes.md)."`
	Metrics    conf.Metrics      `yaml:"metrics" doc:"The request metrics; see [metrics.md](metrics.md)."`
	Export     conf.Export       `yaml:"export" doc:"Where spans and metrics go; see [export.md](export.md)."`
}

// source is what a Config was read from.
type source struct {
	flags  *pflag.FlagSet
	getenv func(string) string
	// path is "" without a file, and data is what the file held.
	path string
	data []byte
}

// Path returns that of the file, or "".
func (c *Config) Path() string { return c.source.path }

// Origin says where a value came from.
type Origin string

// The origins, strongest first.
const (
	FromFlag     Origin = "flag"
	FromVariable Origin = "variable"
	FromFile     Origin = "file"
	FromDefault  Origin = "default"
)

// Setting is one option's value, as it was written.
type Setting struct {
	Name   string   `json:"name"`
	Values []string `json:"values"`
	Origin Origin   `json:"origin"`
}

// Origin says where the option with this flag name got its value.
func (c *Config) Origin(name string) Origin { return c.setting(name).Origin }

func (c *Config) setting(name string) Setting {
	if i := slices.IndexFunc(c.Settings, func(s Setting) bool { return s.Name == name }); i >= 0 {
		return c.Settings[i]
	}
	return Setting{Name: name, Origin: FromDefault}
}

// AddFlags defines --config and a flag for each option.
func AddFlags(flags *pflag.FlagSet) {
	flags.SortFlags = false
	for _, o := range options {
		flag := flags.VarPF(&flagValue{option: o}, o.name, "", o.help)
		flag.DefValue = o.preset
		if o.kind == toggle {
			flag.NoOptDefVal = "true"
		}
	}
	flags.String("config", "", "read settings from this YAML `FILE`")
}

// flagValue only collects what was typed, so that one parser serves all three sources.
type flagValue struct {
	option option
	values []string
}

func (v *flagValue) String() string { return strings.Join(v.values, ",") }

func (v *flagValue) Type() string {
	if v.option.kind == toggle {
		return "bool"
	}
	return "string"
}

func (v *flagValue) Set(s string) error {
	if v.option.kind == list {
		v.values = append(v.values, splitList(s)...)
	} else {
		v.values = []string{s}
	}
	return nil
}

// input is what one source says about one option.
type input struct {
	values []string
	origin Origin
	// where starts an error message about it.
	where string
}

// Load reads the settings. The flags must have been defined by AddFlags and parsed. An error is one
// line that names the source of the bad value and what is expected.
func Load(flags *pflag.FlagSet, getenv func(string) string) (*Config, error) {
	path := getenv("UNDERSPAN_CONFIG")
	if flags.Changed("config") {
		if path = flags.Lookup("config").Value.String(); path == "" {
			return nil, fmt.Errorf("--config: %w", errEmpty)
		}
	}
	from := source{flags: flags, getenv: getenv, path: path}
	if path != "" {
		var err error
		if from.data, err = readFile(path); err != nil {
			return nil, err
		}
	}
	return from.load()
}

func (s source) load() (*Config, error) {
	f, err := parseFile(s.path, s.data)
	if err != nil {
		return nil, err
	}
	c := &Config{Sections: f.sections, source: s, file: f}
	for _, o := range options {
		if err := c.take(o, o.sources(s.flags, s.getenv, f.options)); err != nil {
			return nil, err
		}
	}
	if c.Token, err = ReadToken(c.tokenFile, s.getenv); err != nil {
		return nil, err
	}
	if s.path != "" && len(s.data) == 0 {
		c.Warnings = append(c.Warnings, s.path+" is empty; if that is meant, write {} in it")
	}
	if err := c.checkKubernetes(); err != nil {
		return nil, err
	}
	c.Warnings = append(c.Warnings, c.Sampling.ReadVariables(s.getenv)...)
	c.Warnings = append(c.Warnings, c.Sampling.Idle()...)
	if c.Spans, err = c.Spans.WithEnv(s.getenv); err != nil {
		return nil, err
	}
	c.Switches.ResponseHeads = len(c.Spans.Headers.Response) > 0

	written := f.sections.values()
	for _, l := range leaves(reflect.ValueOf(c.Sections), "") {
		origin := FromFile
		if !reflect.DeepEqual(written[l.path], l.value.Interface()) {
			origin = FromVariable
		}
		c.Settings = append(c.Settings, Setting{l.path, l.shown(), origin})
	}
	return c, nil
}

// values returns those that are set, by the paths of their keys.
func (s Sections) values() map[string]any {
	values := map[string]any{}
	for _, l := range leaves(reflect.ValueOf(s), "") {
		values[l.path] = l.value.Interface()
	}
	return values
}

// take sets an option from the first of its sources. Lists are replaced, not merged.
func (c *Config) take(o option, sources []input) error {
	in := sources[0]
	lenient := in.origin == FromVariable && o.standard != ""
	taken := []string{}
	for _, value := range in.values {
		err := errEmpty
		if value != "" {
			if err = o.set(c, value); err == nil {
				taken = append(taken, value)
				continue
			}
			err = fmt.Errorf("%q %w", value, err)
		}
		if err = fmt.Errorf("%s: %w", in.where, err); !lenient {
			return err
		}
		c.Warnings = append(c.Warnings, err.Error())
	}
	if lenient && len(taken) == 0 {
		return c.take(o, sources[1:])
	}
	c.Settings = append(c.Settings, Setting{o.name, taken, in.origin})
	return nil
}

// sources returns those that mention the option, strongest first. The last is its default.
func (o option) sources(flags *pflag.FlagSet, getenv func(string) string, file map[string]input) []input {
	var found []input
	if flag := flags.Lookup(o.name); flag.Changed {
		found = append(found, input{flag.Value.(*flagValue).values, FromFlag, "--" + o.name})
	}
	if value := strings.TrimSpace(getenv(o.variable())); value != "" && !isServiceLink(o, value) {
		found = append(found, input{o.split(value), FromVariable, o.variable()})
	}
	if in, ok := file[o.name]; ok {
		found = append(found, in)
	}
	if o.preset == "" {
		return append(found, input{origin: FromDefault})
	}
	return append(found, input{o.split(o.preset), FromDefault, "default " + o.name})
}

func (o option) split(value string) []string {
	if o.kind == list {
		return splitList(value)
	}
	return []string{value}
}

// isServiceLink recognises the UNDERSPAN_PORT=tcp://ADDRESS that Kubernetes gives every pod beside a
// Service named underspan.
func isServiceLink(o option, value string) bool {
	return o.name == "port" && strings.HasPrefix(value, "tcp://")
}

func splitList(s string) []string {
	items := strings.Split(s, ",")
	for i := range items {
		items[i] = strings.TrimSpace(items[i])
	}
	return items
}
