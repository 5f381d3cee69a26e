package config

import (
	"fmt"
	"math/rand/v2"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/internal/conf"
)

func example(t testing.TB) string {
	text, err := os.ReadFile("../../../examples/underspan.yaml")
	agenttest.Must(t, err)
	return string(text)
}

func TestExampleInEveryEncoding(t *testing.T) {
	text := example(t)
	want := mustLoad(t, "", "", text)
	if *want.Sampling.Ratio != 0.25 || want.Sampling.Services[0].Name != "café-*" || want.Spans.Keep.SlowerThan != 2*time.Second ||
		want.Export.Destinations[0].Compression != "gzip" || want.Metrics.MaxSeries != 5000 || len(want.Warnings) > 0 {
		t.Errorf("got %+v, with the warnings %q", want.Sections, want.Warnings)
	}
	windows := strings.ReplaceAll(text, "\n", "\r\n")
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	for _, variant := range []string{"\ufeff" + text, windows, wide} {
		expect(t, mustLoad(t, "", "", variant), *want)
		_, err := load(t, "", "", strings.NewReplacer("ratio: 0.25", "ratio: 25", "0\x00.\x002\x005", "2\x005").Replace(variant))
		agenttest.Contains(t, fmt.Sprint(err), `line 14: sampling.ratio: "25" is not a ratio`)
	}
}

func TestSectionsTakeEveryForm(t *testing.T) {
	c := mustLoad(t, "", "", `
sampling:
spans:
  headers: {response: "ETag, age"}
  keep: {errors: yes, max-memory: 1 MiB, slow_factor: "2.5"}
metrics: {max_series: 1e+06, idle_timeout: 5 m}
export:
  batch: {delay: 0}
  destinations:
    - &first {type: otlp, compression: gzip, headers: {X-Scope: 7}}
    - {<<: *first, name: second, compression: none}
`)
	headers := map[string]string{"X-Scope": "7"}
	want := Sections{
		Spans: conf.Spans{
			Headers: conf.Headers{Response: []conf.HeaderName{"etag", "age"}}, Keep: conf.Keep{Errors: true, MaxMemory: 1 << 20, SlowFactor: 2.5},
		},
		Metrics: conf.Metrics{MaxSeries: 1e6, IdleTimeout: 5 * time.Minute},
		Export: conf.Export{Batch: conf.Batch{Delay: new(time.Duration)}, Destinations: []conf.Destination{
			{Type: "otlp", Compression: "gzip", Headers: headers}, {Type: "otlp", Name: "second", Compression: "none", Headers: headers},
		}},
	}
	if !reflect.DeepEqual(c.Sections, want) || !c.Switches.ResponseHeads {
		t.Errorf("got  %+v\nwant %+v", c.Sections, want)
	}
}

var badSections = map[string]string{
	"samplng:\n  ratio: 1":                                         `line 1: unknown key "samplng"; did you mean sampling?`,
	"sampling:\n  raito: 1":                                        `line 2: unknown key "raito" in sampling; did you mean ratio?`,
	"sampling:\n  rateLimit: 1":                                    "did you mean rate_limit?",
	"sampling:\n  rules:\n  - ratio: 0\n    path: /":               "and the keys are service, method, route",
	"sampling:\nsampler: always_on":                                "check its indentation: there is sampling.sampler",
	"sampling:\n  log_level: warn":                                 "check its indentation: there is log_level",
	"sampling:\n  zzz: 1":                                          `line 2: unknown key "zzz" in sampling; the nearest here is`,
	"sampling: {rate_limit: 1.500}":                                "may have a point between thousands",
	"sampling: {rules: [{service: 'a, b', ratio: 0}]}":             "give one name",
	"sampling: {rules: [{route: '/a,/b'}]}":                        "give each route a rule",
	"sampling: {ratio: '${env:RATIO}'}":                            "sampling.ratio: refers to a variable",
	"sampling.ratio: 1":                                            "write each part of it as a key",
	"sampling: 0.25":                                               "line 1: sampling: takes keys",
	"sampling:\n  ratio:":                                          "line 2: sampling.ratio: the value is empty",
	"sampling:\n  ratio: 0,25":                                     `"0,25" is not a ratio`,
	"sampling:\n  ratio: 1\n  ratio: 0":                            "line 3: sampling.ratio: is set twice",
	"sampling: {rate_limit: 0}":                                    "or a ratio of 0 to sample none",
	"sampling: {ratio: 1, target_rate: 1}":                         "both traceidratio and adaptive; choose with sampler",
	"sampling: {sampler: rate_limiting}":                           "needs a rate_limit",
	"sampling: {services: [{ratio: 1}]}":                           "sampling.services[0]: service is missing",
	"sampling: {rules: [{route: /a}]}":                             "sampling.rules[0]: decides nothing",
	"sampling: {rules: [{route: GET /a}]}":                         "is not a route",
	"sampling: {rules: [{ratio: 1, service: '['}]}":                "give a name, or a glob",
	"sampling:\n  rules:\n  - ratio: 1\n    header: 'a: b'":        "line 4: sampling.rules[0]: header is not a header's name",
	"metrics: {idle_timeout: 90}":                                  `"90" is not a duration; give a number and its unit`,
	"metrics: {max_series: 2.000}":                                 "is not a whole number",
	"metrics: {max_series: [1]}":                                   "takes a single value",
	"spans: {keep: {slow_factor: .nan}}":                           "is not a number",
	"spans: {keep: {errors: “on”}}":                                "typographic quotes",
	"sampling: &a {<<: *a}":                                        "more than 100000 values",
	"sampling:\n  rules:\n" + strings.Repeat("  - ratio: 0\n", 65): "has 65 rules; keep at most 64",
}

func TestBadSectionsNameLineKeyAndRemedy(t *testing.T) {
	expectRefused(t, badSections, "underspan.yaml: line ")
}

func TestOneSlipInAKeyIsTracedToAKeyAsNear(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, k := range keysBelow(reflect.TypeFor[Sections](), "") {
		right := k.field.Tag.Get("yaml")
		i := random.IntN(len(right))
		typed := right[:i] + "9" + right[i+random.IntN(2):]
		text := strings.TrimSuffix(k.path, right) + typed + ": 1"
		text = strings.NewReplacer("[].", ": {", ".", ": {").Replace(text) + strings.Repeat("}", strings.Count(text, "."))
		_, err := parseFile("f", []byte(text))
		agenttest.Contains(t, fmt.Sprint(err), "did you mean "+right+"?")
	}
}

func TestSecretsStayOutOfSettingsAndErrors(t *testing.T) {
	for _, text := range []string{
		"export: {destinations: [{type: otlp, endpoint: 'https://me:Hunter2@host/', headers: {authorization: Hunter2}}]}",
		"export: {destinations: [{type: otlp, headers: {authorization:Hunter2}}]}",
		"export: {destinations: [{type: otlp, headers: {Hunter2: a, Hunter2: b}}]}",
		"export: {destinations: [{type: otlp, headers: authorization=Hunter2}]}",
		"export: {destinations: [{type: otlp, endpoint:https://me:Hunter2@host}]}",
		"sampling: {jaeger_remote: {endpoint: 'ftp://me:Hunter2@host/?key=Hunter2'}}",
		"sampling: {rules: [{header: x-debug, header_value: Hunter2, ratio: 1}]}",
	} {
		c, err := load(t, "", "", text)
		shown := fmt.Sprint(err)
		if err == nil {
			shown = fmt.Sprint(c.Settings, c.Warnings)
		}
		if strings.Contains(shown, "Hunter2") {
			t.Errorf("%s gives %s", text, shown)
		}
	}
}

func TestKeyWithoutEffectIsPointedOut(t *testing.T) {
	c := mustLoad(t, "", "OTEL_TRACES_SAMPLER=always_on", "sampling: {ratio: 0.1}")
	agenttest.Contains(t, fmt.Sprint(c.Warnings), "sampling.ratio has no effect, as the sampler is always_on")
	entries := mustLoad(t, "", "", "sampling: {services: [{service: a, ratio: 0}, {service: b, sampler: always_on, ratio: 0}]}")
	if got := fmt.Sprint(entries.Warnings); got != "[sampling.services[1].ratio has no effect, as the sampler is always_on]" {
		t.Errorf("got %s", got)
	}
	if c.Origin("sampling.sampler") != FromVariable || c.Origin("sampling.ratio") != FromFile {
		t.Errorf("got %v", c.Settings)
	}
}
