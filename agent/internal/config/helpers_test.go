package config

import (
	"strings"
	"testing"
)

func TestAttachHelpersIsASwitchOrARuntime(t *testing.T) {
	for _, c := range []struct{ args, environ, file, want string }{
		{"", "", "", "node jvm dotnet"},
		{"", "", "attach_helpers: false", ""},
		{"", "", "attach-helpers: off", ""},
		{"", "UNDERSPAN_ATTACH_HELPERS=0", "attach_helpers: true", ""},
		{"--attach-helpers", "", "attach_helpers: false", "node jvm dotnet"},
		{"--attach-helpers=Node", "", "", "node"},
		{"", "UNDERSPAN_ATTACH_HELPERS=jvm,node", "", "jvm node"},
	} {
		if got := strings.Join(mustLoad(t, c.args, c.environ, c.file).AttachHelpers, " "); got != c.want {
			t.Errorf("%+v gives %q", c, got)
		}
	}
	if _, err := load(t, "--attach-helpers=java", "", ""); err == nil || !strings.Contains(err.Error(), "node, jvm and dotnet") {
		t.Errorf("got %v", err)
	}
}
