package sampling

import (
	"strings"
	"testing"
)

func TestWildcardsWithinSegments(t *testing.T) {
	for text, want := range map[string]string{"/@:handle": "/@*", "/v{n}/ping": "/v*/ping", "/reports/:id.json": "/reports/*"} {
		if route := new(Route); route.UnmarshalText([]byte(text)) != nil || route.path != want {
			t.Errorf("%s gives %q, want %q", text, route.path, want)
		}
	}
	if err := new(Route).UnmarshalText([]byte("/reports/{id}.json")); err == nil || !strings.Contains(err.Error(), "must end its segment") {
		t.Errorf("text after a wildcard gives %v", err)
	}
}
