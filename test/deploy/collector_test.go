package deploy

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/underspan/underspan/internal/otlptest"
	h "github.com/underspan/underspan/test/internal/harness"
)

// The test's Collector lacks load_balancing. So that exporter is replaced by the OTLP exporter that it would make for
// one sampler, and its routing_key and resolver are not loaded.
func balancerFor(t *testing.T, sampler string) string {
	t.Helper()
	text := strings.ReplaceAll(read(t, checkout(t, "deploy/collector/balancer.yaml")), "load_balancing", "otlp_grpc")
	var config map[string]map[string]any
	h.Check(t, yaml.Unmarshal([]byte(text), &config))
	exporter := config["exporters"]["otlp_grpc"].(map[string]any)["protocol"].(map[string]any)["otlp"].(map[string]any)
	exporter["endpoint"], config["exporters"]["otlp_grpc"] = sampler, exporter
	data, err := yaml.Marshal(config)
	h.Check(t, err)
	return write(t, "balancer.yaml", string(data))
}

func TestGateway(t *testing.T) {
	otelcol := slowTool(t, "otelcol")
	a, b := h.TwoHosts(t)
	sampler, balancer := checkout(t, "deploy/collector/sampler.yaml"), balancerFor(t, b.Host+":4317")
	validate := func(file string) error {
		_, err := try("", "env", "POD_IP=127.0.0.1", "BACKEND=127.0.0.1:4317", otelcol, "validate", "--config", file)
		return err
	}
	h.Check(t, validate(sampler))
	h.Check(t, validate(balancer))
	refused(t, validate(write(t, "bad.yaml", strings.Replace(read(t, sampler), "num_traces", "traces", 1))), "invalid keys: traces")

	// The backend is a gRPC server in the test, and the agent sends through both tiers.
	var backend otlptest.Store
	listener := b.Listen(t)
	otlptest.Serve(t, listener, otlptest.Receiver(t, backend.Take))
	for place, file := range map[*h.Place]string{&a: balancer, &b: sampler} {
		place.Unfenced().Start(t, h.Command{
			Args: []string{otelcol, "--config", file},
			Env:  []string{"POD_IP=" + place.Host, "BACKEND=" + listener.Addr().String(), "BACKEND_INSECURE=true"},
		}).Listening(t, place.Host+":4317")
	}
	service := a.Service(t, "go", a.Backend(t).Addr)
	a.CustomAgent(t, h.Command{Env: []string{"OTEL_EXPORTER_OTLP_ENDPOINT=http://" + a.Host + ":4318", "OTEL_METRICS_EXPORTER=none"}})
	const n = 200
	good := service.Load(t, 1, n, func(i int) h.Request { return h.Traced("/relay/echo/%d", i) })
	failed := service.Load(t, 1, n, func(i int) h.Request { return h.Traced("/relay/status/500/%d", i) })

	spansOf := map[string]int{}
	dropped := func(call h.Call) bool { return spansOf[call.Caller.Trace] != 2 }
	h.Eventually(t, func() error {
		clear(spansOf)
		for _, span := range backend.Spans() {
			spansOf[hex.EncodeToString(span.TraceId)]++
		}
		if i := slices.IndexFunc(failed, dropped); i >= 0 {
			return fmt.Errorf("the trace of %s has not come whole", failed[i].Path)
		}
		return nil
	})
	if kept := len(slices.DeleteFunc(good, dropped)); kept > n/4 {
		t.Errorf("%d of %d good traces were kept", kept, n)
	}
}
