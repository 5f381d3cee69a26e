package jaeger

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// A quarter of the orders are traced, and nothing else.
const strategies = `{
	"default_strategy": {"type": "probabilistic", "param": 0},
	"service_strategies": [{
		"service": "storefront", "type": "probabilistic", "param": 0,
		"operation_strategies": [{"operation": "POST /orders", "type": "probabilistic", "param": 0.25}]
	}]
}`

const failedOrder = `storefront server POST /orders 500 error
 storefront client POST 502 error
  checkout server POST /checkouts 502 error
   checkout client shop.Payments/Screen OK
    payments server shop.Payments/Screen OK
   checkout client shop.Payments/Charge UNAVAILABLE error
    payments server shop.Payments/Charge UNAVAILABLE error
`

// startShop starts the demo's services, which are in dir.
func startShop(t *testing.T, place h.Place, dir string) (storefront *h.Process) {
	var upstream []string
	for _, name := range []string{"payments", "checkout", "storefront"} {
		storefront = place.Start(t, h.Command{Name: name, Args: append([]string{filepath.Join(dir, name), "-listen", "127.0.0.1:0"}, upstream...)}).Ready(t)
		upstream = []string{"-" + name, storefront.Addr}
	}
	return storefront
}

func order(method string) h.Request {
	return h.Request{Path: "/orders", Headers: []string{"Content-Type: application/json"}, Body: fmt.Appendf(nil, `{"product": "mug", "method": %q}`, method)}
}

func TestJaeger(t *testing.T) {
	place := h.NewFence(t)
	jaeger, shop := startJaeger(t, place, strategies), t.TempDir()
	h.Build(t, ".", shop, "../../examples/shop/...")

	const endpoint, protocol = "OTEL_EXPORTER_OTLP_ENDPOINT=", "OTEL_EXPORTER_OTLP_PROTOCOL="
	for name, env := range map[string][]string{
		"grpc":     {endpoint + jaeger.otlpGRPC, protocol + "grpc"},
		"protobuf": {endpoint + jaeger.otlpHTTP},
		"json":     {endpoint + jaeger.otlpHTTP, protocol + "http/json"},
		"zipkin":   {endpoint, "OTEL_EXPORTER_ZIPKIN_ENDPOINT=" + jaeger.zipkin},
	} {
		t.Run("shows a trace sent as "+name, func(t *testing.T) {
			storefront := startShop(t, place, shop)
			agent := place.CustomAgent(t, h.Command{Env: append(env, "OTEL_METRIC_EXPORT_INTERVAL=20")})
			request := order("gift-card")
			request.Caller = h.NewCaller()
			storefront.Do(t, request)
			h.Eventually(t, func() error {
				found, err := jaeger.traces("/" + request.Caller.Trace)
				if err != nil {
					return err
				}
				if got := found[0].outline(request.Caller.Span, ""); got != failedOrder || len(found[0].Spans) != strings.Count(got, "\n") {
					return fmt.Errorf("of %d spans, Jaeger shows:\n%s", len(found[0].Spans), got)
				}
				return nil
			})
			agent.Finish(t)
			if log := agent.Stderr.String(); strings.Contains(log, "WARN") || name != "zipkin" && strings.Count(log, "takes no metrics") != 1 {
				t.Errorf("the agent logged:\n%s", log)
			}
		})
	}

	for name, source := range map[string]string{"gRPC": jaeger.collectorGRPC, "HTTP": jaeger.collectorHTTP + "/api/sampling"} {
		t.Run("serves a strategy by "+name, func(t *testing.T) {
			storefront := startShop(t, place, shop)
			agent := place.CustomAgent(t, h.Command{Env: []string{
				endpoint + jaeger.otlpHTTP, "OTEL_RESOURCE_ATTRIBUTES=run=" + name, "OTEL_TRACES_SAMPLER=parentbased_jaeger_remote",
				"OTEL_TRACES_SAMPLER_ARG=endpoint=" + source + ",pollingIntervalMs=200,initialSamplingRate=1",
			}})
			h.Eventually(t, func() error { return followsStrategy(t, agent) })

			// A fair choice leaves this range once in millions of runs.
			const orders, least, most = 400, 55, 145
			storefront.Load(t, 8, orders, func(int) h.Request { return order("card") })
			storefront.Load(t, 8, orders, func(int) h.Request { return h.Request{Path: "/other"} })
			agent.AwaitMetric(t, 2*orders, "http_server_request_duration_seconds_count", `service_name="storefront"`)
			agent.Finish(t)
			h.Eventually(t, func() error {
				found, err := jaeger.traces("?service=storefront&limit=1000&tag=run:" + name)
				for _, tr := range found {
					if got := tr.outline("", ""); !strings.HasPrefix(got, "storefront server POST /orders") || strings.Count(got, "\n") != strings.Count(failedOrder, "\n") {
						return fmt.Errorf("a trace is not that of a whole order:\n%s", got)
					}
				}
				if t.Logf("Jaeger has %d traces", len(found)); err == nil && (len(found) < least || len(found) > most) {
					err = fmt.Errorf("%d traces of %d orders", len(found), orders)
				}
				return err
			})
		})
	}
}

func followsStrategy(t *testing.T, agent *h.Agent) error {
	var status struct {
		Samplers []struct{ Service, Note string }
	}
	h.Check(t, fetch("http://"+agent.Addr+"/status", &status))
	for _, s := range status.Samplers {
		if s.Service == "storefront" && s.Note == "" {
			return nil
		}
	}
	return fmt.Errorf("the samplers are %+v", status.Samplers)
}
