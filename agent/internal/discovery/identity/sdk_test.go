package identity

import (
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestSignsOfAnSDK(t *testing.T) {
	const inherited = "OTEL_EXPORTER_OTLP_ENDPOINT=http://agent:4318"
	t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", "http://agent:4318")
	node, _ := NewNode("", "", "")
	for _, c := range []struct {
		line string
		env  []string
		want bool
	}{
		{"node app.js", []string{"OTEL_SERVICE_NAME=shop", "OTEL_RESOURCE_ATTRIBUTES=a=b"}, false},
		{"node app.js", []string{inherited}, false},
		{"node app.js", []string{"OTEL_EXPORTER_OTLP_ENDPOINT=http://own:4318"}, true},
		{"node app.js", []string{inherited, "NODE_OPTIONS=--require @opentelemetry/auto-instrumentations-node/register"}, true},
		{"python3 app.py", []string{"PYTHONPATH=/venv/opentelemetry/instrumentation/auto_instrumentation"}, true},
		{"java -javaagent:/otel.jar -jar shop.jar", nil, true},
		{"java -jar hotel.jar", nil, false},
		{"java -javaagent:/otel.jar -jar shop.jar", []string{"OTEL_SDK_DISABLED=TRUE"}, false},
		{"node app.js", []string{"OTEL_TRACES_EXPORTER=none"}, false},
	} {
		if r := node.Resource(42, Of(process("x", c.line, c.env...)), Place{}, "native"); r.MayHaveSDK != c.want || r.PID != 42 {
			t.Errorf("%s with %q: got %+v", c.line, c.env, r)
		}
	}
}

func TestAnInstalledExporterIsASign(t *testing.T) {
	const python = "/venv/lib/python3.12/site-packages/opentelemetry/exporter"
	for _, c := range []struct {
		exe, line, installed string
		want                 bool
	}{
		{"node", "node dist/app.js", "/srv/shop/node_modules/@opentelemetry/sdk-node", true},
		{"node", "shop", "/srv/node_modules/@opentelemetry/exporter-trace-otlp-http", true},
		{"node", "node --title a /opt/cart/bin/www", "/opt/cart/node_modules/zipkin-transport-http", true},
		{"node", "node app.js", "/srv/shop/node_modules/@opentelemetry/api", false},
		{"node", "node app.js", "/opt/cart/node_modules/@opentelemetry/sdk-node", false},
		{"curl", "curl app.js", "/srv/shop/node_modules/@opentelemetry/sdk-node", false},
		{"python3.12", "/venv/bin/python app.py", python, true},
		{"python3.12", "python3 app.py", python, false},
	} {
		p := process(c.exe, c.line)
		p.Exists = func(path string) bool { return strings.HasPrefix(c.installed+"/", path+"/") }
		if got := Of(p).MayHaveSDK; got != c.want {
			t.Errorf("%s with %s: got %t", c.line, c.installed, got)
		}
	}
}

func TestAnExecutableWithoutModulesGoesByItsEnvironment(t *testing.T) {
	sleep := exec.Command("sleep", "60")
	if err := sleep.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() {
		_ = sleep.Process.Signal(os.Kill)
		_ = sleep.Wait()
	}()
	for _, want := range []bool{false, true} {
		if got := mayHaveSDK(uint32(sleep.Process.Pid), &Identity{MayHaveSDK: want}, "go1.26"); got != want {
			t.Errorf("got %t, want %t", got, want)
		}
	}
}
