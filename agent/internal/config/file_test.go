package config

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"

	"github.com/underspan/underspan/agent/internal/agenttest"
)

const sample = "# The shop\nport: [8080, 8443]\nexe:\n  - payé-*\nlisten: off\nlog_level: warn\n"

func utf16(order unicode.Endianness, bom unicode.BOMPolicy) string {
	text, _ := unicode.UTF16(order, bom).NewEncoder().String(sample)
	return text
}

var spellings = map[string]string{
	"clean":            sample,
	"byte-order mark":  "\ufeff" + sample,
	"CRLF":             strings.ReplaceAll(sample, "\n", "\r\n"),
	"CR":               strings.ReplaceAll(sample, "\n", "\r"),
	"UTF-16LE":         utf16(unicode.LittleEndian, unicode.UseBOM),
	"UTF-16BE":         utf16(unicode.BigEndian, unicode.UseBOM),
	"trailing blanks":  strings.ReplaceAll(sample, "\n", " \t\n"),
	"document markers": "---\n" + sample + "---\n",
	"JSON":             `{"port": ["8080", 8443], "exe": "payé-*", "listen": false, "log-level": "WARNING"}`,
	"commas, an alias": "port: 8080, 8443\nexe: [&a payé-*, *a]\nlisten: OFF\nlog_level: warn",
}

func TestSpellingsOfOneFile(t *testing.T) {
	for name, text := range spellings {
		t.Run(name, func(t *testing.T) {
			expect(t, mustLoad(t, "", "", text), Config{
				Ports: []uint16{8080, 8443}, Exes: []string{"payé-*"}, Listen: Off, LogLevel: slog.LevelWarn,
				Propagation: "auto", Hooks: "auto", RingSize: 4 << 20, MaxConnections: 32768,
			})
		})
	}
}

func TestFileOfCommentsSetsNothing(t *testing.T) {
	expect(t, mustLoad(t, "", "", "# port: 80\n"), *mustLoad(t, "", "", ""))
}

func TestEmptyFileIsPointedOut(t *testing.T) {
	c := mustLoad(t, "--config "+agenttest.WriteFile(t, "u.yaml", ""), "", "")
	agenttest.Contains(t, fmt.Sprint(c.Warnings), "u.yaml is empty")
}

var badFiles = map[string]string{
	"all: no\nports: 80":             `line 2: unknown key "ports"; did you mean port?`,
	"all: no\nport: 99999":           `line 2: port: "99999" is not a port`,
	"ring_size: 4k\nring-size: 8k":   "line 2: ring-size: is set twice",
	"cgroup:":                        "line 1: cgroup: the value is empty",
	"listen: [a, b]":                 "takes a single value",
	"exe: [[a]]":                     "a flat list",
	"exe: &a [*a]":                   "a flat list",
	"exe: *-worker":                  "quote a value that starts with *",
	"exe:\n\t- a":                    "indent with spaces",
	"```yaml\nport: 80\n```":         "line 1 is a Markdown code fence",
	"all: no\nport:\u00a080\n":       "line 2 holds a no-break space",
	"exe: “nginx”":                   "typographic quotes",
	"port: 80\r\nexe: *x\r\nall: no": "line 2: unknown anchor",
	"all: no\nsampling:\n  ratio: 1\n\n rate_limit: 3\nport: 1\n": "line 5: did not find expected key",
	"all: no\rport: 1\rexe: [/a/{b}]\r":                           "line 3: did not find",
	"all: no\nexe: 'a\nport: 1\n":                                 "line 2: found unexpected end",
	"exe: ${PROGRAM}":                                             "line 1: exe: refers to a variable",
	"port=80":                                                     `line 1: expected "key: value"`,
	"port: 1\n---\nport: 2":                                       "line 3: a second YAML document",
	"all: no\nexe: pay\xe9":                                       "line 2 is not UTF-8",
	utf16(unicode.LittleEndian, unicode.IgnoreBOM):                "save the file as UTF-8",
}

// expectRefused checks that the error for each file has place, and what the map gives for that file.
func expectRefused(t *testing.T, files map[string]string, place string) {
	t.Helper()
	for text, want := range files {
		_, err := load(t, "", "", text)
		agenttest.Contains(t, fmt.Sprint(err), place, want)
	}
}

func TestBadFilesNameLineAndRemedy(t *testing.T) { expectRefused(t, badFiles, "underspan.yaml: ") }

func TestPatternsSurviveAnyYAMLQuoting(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pieces := strings.Fields(`* ? [ ] { } : # & ! | > ' " \ - ~ null no 0x10 1e3 é`)
	for range 2000 {
		want := make([]string, 1+random.IntN(3))
		for i := range want {
			for range 1 + random.IntN(4) {
				want[i] += pieces[random.IntN(len(pieces))]
			}
		}
		text, err := yaml.Marshal(map[string]any{"exe": want})
		agenttest.Must(t, err)
		if got, err := parseFile("f", text); err != nil || !slices.Equal(got.options["exe"].values, want) {
			t.Fatalf("%s: got %q (%v), want %q", text, got.options["exe"].values, err, want)
		}
	}
}

func FuzzParseFile(f *testing.F) {
	for _, text := range spellings {
		f.Add([]byte(text))
	}
	for text := range badFiles {
		f.Add([]byte(text))
	}
	for text := range badSections {
		f.Add([]byte(text))
	}
	f.Add([]byte(example(f)))
	f.Fuzz(func(t *testing.T, data []byte) {
		found, err := parseFile("name", data)
		if err != nil && !strings.HasPrefix(err.Error(), "name: ") {
			t.Errorf("the error does not name the file: %v", err)
		}
		for _, o := range options {
			if in, ok := found.options[o.name]; ok && o.kind != list && len(in.values) != 1 {
				t.Errorf("%s has the values %q", o.name, in.values)
			}
		}
	})
}
