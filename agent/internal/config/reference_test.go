package config

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/agent/internal/sampling/jaeger"
	"github.com/underspan/underspan/internal/conf"
)

const (
	manual = "../../../docs/configuration.md"
	marker = "<!-- The rest is written by: go generate ./agent/internal/config -->\n"
)

var update = flag.Bool("update", false, "rewrite the reference in "+manual)

func TestReferenceIsCurrent(t *testing.T) {
	old, err := os.ReadFile(manual)
	agenttest.Must(t, err)
	head, _, _ := strings.Cut(string(old), marker)
	current := head + marker + reference()
	if *update {
		agenttest.Must(t, os.WriteFile(manual, []byte(current), 0o644))
	} else if string(old) != current {
		t.Error("docs/configuration.md is out of date; run go generate ./agent/internal/config")
	}
}

func TestEveryKeyIsDocumentedAndCanBeDecoded(t *testing.T) {
	for _, k := range keysBelow(reflect.TypeFor[Sections](), "") {
		inner, _ := content(k.field.Type)
		if !regexp.MustCompile(`^[a-z][a-z0-9_]*$`).MatchString(k.field.Tag.Get("yaml")) || !strings.HasSuffix(k.field.Tag.Get("doc"), ".") {
			t.Errorf("%s (%s) needs a yaml tag in snake case, and a sentence as its doc tag", k.path, k.field.Name)
		}
		if !k.field.IsExported() || !hasKeys(inner) && typeName(inner) == "" {
			t.Errorf("%s is not exported, or has a type that cannot be decoded", k.path)
		}
	}
}

func reference() string {
	var page strings.Builder
	row := func(cells ...string) { fmt.Fprintf(&page, "| %s |\n", strings.Join(cells, " | ")) }
	page.WriteString("\n## Top-level keys\n\n| Key | Flag | Variable | Default | Live | Meaning |\n|---|---|---|---|---|---|\n")
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	AddFlags(flags)
	for _, o := range options {
		value, meaning := pflag.UnquoteUsage(flags.Lookup(o.name))
		meaning = strings.ToUpper(meaning[:1]) + strings.Replace(meaning[1:], "(repeatable)", "(a list)", 1) + "."
		row(code(o.key()), code(strings.TrimSpace("--"+o.name+" "+value)), code(o.variable()), code(o.preset),
			map[bool]string{true: "yes", false: "no"}[o.live], meaning)
	}
	for section := range reflect.TypeFor[Sections]().Fields() {
		applies := map[bool]string{true: "Changes apply live.", false: "Changes need a restart."}[section.Tag.Get("live") != ""]
		fmt.Fprintf(&page, "\n## %s\n\n%s %s\n\n", section.Tag.Get("yaml"), section.Tag.Get("doc"), applies)
		page.WriteString("| Key | Type | Default | Variable | Meaning |\n|---|---|---|---|---|\n")
		for _, k := range keysBelow(section.Type, "") {
			inner, isList := content(k.field.Type)
			kind, preset := cmp.Or(typeName(inner), "keys"), k.field.Tag.Get("default")
			if isList {
				kind = "list of " + kind
			} else if inner.Kind() == reflect.Bool {
				preset = cmp.Or(preset, "false")
			}
			row(code(k.path), kind, prose(preset), code(k.field.Tag.Get("env")), prose(k.field.Tag.Get("doc")))
		}
	}
	return page.String()
}

func typeName(t reflect.Type) string {
	named := map[reflect.Type]string{
		durationType: "duration", reflect.TypeFor[conf.Size](): "size", reflect.TypeFor[jaeger.Endpoint](): "URL",
		reflect.TypeFor[map[string]string](): "map",
	}[t]
	plain := map[reflect.Kind]string{reflect.Bool: "boolean", reflect.Int: "integer", reflect.Float64: "number", reflect.String: "text"}[t.Kind()]
	if reflect.PointerTo(t).Implements(textType) {
		plain = cmp.Or(plain, "text")
	}
	return cmp.Or(named, plain)
}

func code(text string) string {
	if text == "" {
		return ""
	}
	return "`" + text + "`"
}

var prose = strings.NewReplacer("*", `\*`, "|", `\|`, "<", `\<`).Replace
