package conf

import (
	"fmt"
	"strings"
	"testing"
)

func TestBadIgnoreRulesAreExplained(t *testing.T) {
	route := func(text string) error { return new(RequestPath).UnmarshalText([]byte(text)) }
	for want, err := range map[string]error{
		"no condition":       IgnoreRule{}.Validate(),
		"or a glob":          IgnoreRule{Service: "shop-["}.Validate(),
		"not an HTTP method": IgnoreRule{Method: "GET, HEAD"}.Validate(),
		"only stand at its":  IgnoreRule{UserAgent: "*probe*"}.Validate(),
		"with a slash":       route("healthz"),
		"is a list":          route("/healthz, /readyz"),
		"it can have 64":     Metrics{Ignore: make([]IgnoreRule, 65)}.Validate(),
	} {
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
