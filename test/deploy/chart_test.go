package deploy

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

const (
	chart = "deploy/helm/underspan"
	// everyValue sets all that the chart has.
	everyValue = "--values=testdata/values.yaml"
)

// manifests are the files in deploy/kubernetes.
var manifests = []string{"underspan.yaml", "underspan-capabilities.yaml"}

func manifest(t *testing.T, name string) string {
	t.Helper()
	return read(t, checkout(t, "deploy/kubernetes/"+name))
}

// helm finds it as the scripts do.
func helm(t *testing.T) string {
	t.Helper()
	path, err := try("", "bash", "-c", `. "$0" && command -v helm`, checkout(t, "scripts/lib.sh"))
	if err != nil {
		h.Missing(t, "helm")
	}
	return strings.TrimSpace(path)
}

func tryRender(t *testing.T, flags ...string) (string, error) {
	t.Helper()
	return try("", append([]string{helm(t), "template", "prod", checkout(t, chart), "--namespace=tracing"}, flags...)...)
}

func render(t *testing.T, flags ...string) string {
	t.Helper()
	out, err := tryRender(t, flags...)
	h.Check(t, err)
	return out
}

func TestChartLints(t *testing.T) {
	t.Parallel()
	run(t, helm(t), "lint", "--strict", checkout(t, chart))
	run(t, helm(t), "lint", "--strict", checkout(t, chart), everyValue)
}

func TestManifestsAreCurrent(t *testing.T) {
	t.Parallel()
	helm(t)
	dir := t.TempDir()
	run(t, checkout(t, "scripts/manifests"), dir)
	if _, err := try("", "diff", "-ru", checkout(t, "deploy/kubernetes"), dir); err != nil {
		t.Errorf("run make manifests: %v", err)
	}
}

func TestObjectsDecodeStrictly(t *testing.T) {
	strict := slowTool(t, "strict")
	agent := "ServiceAccount ConfigMap ClusterRole ClusterRoleBinding DaemonSet"
	noMonitor := "--set=metrics.podMonitor.enabled=false" // Its type is not Kubernetes's.
	for name, c := range map[string]struct{ objects, kinds string }{
		"privileged":     {manifest(t, manifests[0]), "Namespace " + agent},
		"capabilities":   {manifest(t, manifests[1]), "Namespace " + agent},
		"every value":    {render(t, everyValue, noMonitor), "Namespace " + agent},
		"an old cluster": {render(t, "--set=privileged=false", "--kube-version=1.25.0"), agent},
		"nothing optional": {render(t, "--set=rbac.create=false,serviceAccount.create=false,serviceAccount.name=own",
			"--set=resources=null,tolerations=null,nodeSelector=null,updateStrategy.type=OnDelete"), "ConfigMap DaemonSet"},
		"the gateway": {read(t, checkout(t, "deploy/collector/gateway.yaml")), "Service Deployment Service Deployment"},
	} {
		out, err := try(c.objects, strict)
		if got := strings.Join(strings.Fields(out), " "); err != nil || got != c.kinds {
			t.Errorf("%s: got %s, want %s: %v", name, got, c.kinds, err)
		}
	}
	_, err := try(strings.Replace(manifest(t, manifests[0]), "hostPID", "hostPid", 1), strict)
	refused(t, err, "unknown field")
}

func TestValuesReachThePod(t *testing.T) {
	t.Parallel()
	text := render(t, everyValue, "--kube-version=1.29.0")
	p := podIn(t, text)
	mentions(t, strings.Join(p.env(), "\n")+"\n",
		"OTEL_EXPORTER_OTLP_ENDPOINT=http://192.0.2.7:4317\n", "OTEL_EXPORTER_OTLP_PROTOCOL=grpc\n",
		"OTEL_EXPORTER_OTLP_HEADERS=backend=auth\n", "UNDERSPAN_TOKEN=viewer=token\n", "UNDERSPAN_LISTEN=:9000\n",
		"OTEL_RESOURCE_ATTRIBUTES=host.name="+nodeName+",k8s.cluster.name=east%2C%201%2B1\n", "UNDERSPAN_HOOKS=tracepoints\n")
	mentions(t, p.agent().Image, "registry.example.com/underspan@sha256:")
	mentions(t, text, "honorLabels: true", "name: prod-underspan.tracing")
	if s := p.agent().Security; s.Privileged || s.Escalation != nil || !slices.Contains(s.Capabilities.Add, "SYS_ADMIN") ||
		s.AppArmor.Type != "" || p.Metadata.Annotations["container.apparmor.security.beta.kubernetes.io/agent"] != "unconfined" {
		t.Errorf("Kubernetes 1.29 would refuse or confine %+v, with %v", s, p.Metadata.Annotations)
	}
	if l := p.Metadata.Labels; l["team"] != "sre" || l["app.kubernetes.io/name"] != "underspan" {
		t.Errorf("the labels are %v", l)
	}

	env := append(p.env(), "UNDERSPAN_CONFIG="+write(t, "underspan.yaml", p.files["underspan.yaml"]))
	mentions(t, run(t, slices.Concat([]string{"env", "-i"}, env, []string{agentBinary(t), "config", "check"})...), "0.25")
}

func TestCapabilitiesForHelpersGoWithTheSetting(t *testing.T) {
	t.Parallel()
	for value, want := range map[string]bool{"tracing=on": true, "attach_helpers=jvm": true, "attach_helpers=false": false, "attach-helpers=off": false} {
		s := podIn(t, render(t, "--set=privileged=false,config."+value)).agent().Security
		if slices.Contains(s.Capabilities.Add, "KILL") != want || slices.Contains(s.Capabilities.Add, "SYS_ADMIN") != want || (s.Escalation == nil) != want {
			t.Errorf("%s gives %+v", value, s)
		}
	}
}

func TestTheRoleOnlyReads(t *testing.T) {
	t.Parallel()
	for flag, want := range map[string]string{
		"--set=privileged=true":         "[{[pods services] [list watch]}]",
		"--set=config.kube_peers=false": "[{[pods] [list watch]}]",
	} {
		text := render(t, flag)
		objects := objectsIn(t, text)
		role := decode[struct {
			Metadata struct{ Name string }
			Rules    []struct{ Resources, Verbs []string }
		}](t, objects["ClusterRole"])
		if got := fmt.Sprint(role.Rules); got != want {
			t.Errorf("%s: got %s, want %s", flag, got, want)
		}
		binding := decode[struct {
			Role     struct{ Name string } `yaml:"roleRef"`
			Subjects []struct{ Name, Namespace string }
		}](t, objects["ClusterRoleBinding"])
		if got := fmt.Sprint(binding); got != fmt.Sprintf("{{%s} [{%s tracing}]}", role.Metadata.Name, podIn(t, text).Spec.Account) {
			t.Errorf("the binding is %s", got)
		}
	}
}

func TestBadValuesAreRefused(t *testing.T) {
	t.Parallel()
	for value, words := range map[string]string{
		"otlp.endpont=x":              "endpont",
		"otlp.protocol=thrift":        "protocol",
		"extraCapabilities={CAP_BPF}": "extraCapabilities",
		"config.listen=:80":           "admin.port",
		"serviceAccount.create=false": "serviceAccount.name",
	} {
		_, err := tryRender(t, "--set", value)
		refused(t, err, words)
	}
}

// The chart has a list of the live keys, which must be that of the generated reference.
func TestOnlyKeysThatNeedItRestartThePods(t *testing.T) {
	t.Parallel()
	live, reference := map[string]bool{}, read(t, checkout(t, "docs/configuration.md"))
	for _, m := range regexp.MustCompile("(?m)^\\| `(\\w+)` \\| `--.* \\| yes \\| |^## (\\w+)\n\n.* live\\.$").FindAllStringSubmatch(reference, -1) {
		live[m[1]+m[2]] = true
	}
	template, err := os.ReadFile(filepath.Join(checkout(t, chart), "templates/_helpers.tpl"))
	h.Check(t, err)
	list := regexp.MustCompile(`omit \$keys "(.*)" \|`).FindSubmatch(template)
	got := slices.Sorted(strings.SplitSeq(string(list[1]), `" "`))
	if want := slices.Sorted(maps.Keys(live)); !slices.Equal(got, want) {
		t.Errorf("the chart takes %v for live, and the reference %v", got, want)
	}

	checksum := func(values string) string {
		return podIn(t, render(t, "--set", values)).Metadata.Annotations["checksum/config"]
	}
	before := checksum("config.tracing=on")
	if checksum("config.tracing=off,config.log-level=debug,config.sampling.rate_limit=5") != before {
		t.Error("live keys restart the pods")
	}
	if checksum("config.ring_size=16MiB") == before {
		t.Error("ring_size restarts no pod")
	}
}
