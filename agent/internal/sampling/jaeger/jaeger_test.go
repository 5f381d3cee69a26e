package jaeger

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/underspan/underspan/agent/internal/agenttest"
)

// answers holds each in JSON, and in protobuf as Jaeger's generated code encodes it.
var answers = map[string]struct {
	json, proto string
	want        Strategy
}{
	"probabilistic": {
		`{"strategyType": "PROBABILISTIC", "probabilisticSampling": {"samplingRate": 0.25}, "rateLimitingSampling": null}`,
		"120909000000000000d03f", Strategy{Probabilistic: &Probabilistic{0.25}},
	},
	"a ratio of 0": {`{"probabilisticSampling": {}}`, "1200", Strategy{Probabilistic: &Probabilistic{}}},
	"rate & limit": {
		`{"strategyType": 1, "probabilisticSampling": {}, "rateLimitingSampling": {"maxTracesPerSecond": 300}}`,
		"08011a0308ac02", Strategy{RateLimiting: &RateLimiting{300}},
	},
	"per operation": {
		`{"probabilisticSampling": {"samplingRate": 0.5}, "operationSampling": {"defaultSamplingProbability": 0.5,
		"defaultLowerBoundTracesPerSecond": 2, "defaultUpperBoundTracesPerSecond": 8,
		"perOperationStrategies": [{"operation": "GET /a", "probabilisticSampling": {"samplingRate": 1}}]}}`,
		"120909000000000000e03f223009000000000000e03f1100000000000000401a130a06474554202f61120909000000000000f03f210000000000002040",
		Strategy{PerOperation: &PerOperation{0.5, 2, 8, []Operation{{"GET /a", Probabilistic{1}}}}},
	},
}

func unhex(text string) []byte {
	data, _ := hex.DecodeString(text)
	return data
}

func client(t *testing.T, address string) *Client {
	var endpoint Endpoint
	agenttest.Must(t, endpoint.UnmarshalText([]byte(address)))
	c := NewClient(endpoint)
	t.Cleanup(c.Close)
	return c
}

func serveGRPC(t *testing.T) (address string, stop func()) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	agenttest.Must(t, err)
	server := grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		var service wrapperspb.StringValue
		if called, _ := grpc.MethodFromServerStream(stream); called != "/jaeger.api_v2.SamplingManager/GetSamplingStrategy" {
			return errors.New("no such method")
		}
		if err := stream.RecvMsg(&service); err != nil {
			return err
		}
		var answer emptypb.Empty
		answer.ProtoReflect().SetUnknown(unhex(answers[service.Value].proto))
		return stream.SendMsg(&answer)
	}))
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return listener.Addr().String(), server.Stop
}

func TestBothProtocolsGiveTheSameStrategies(t *testing.T) {
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/api/sampling" && r.FormValue("token") == "Hunter2" {
			_, _ = io.WriteString(w, answers[r.FormValue("service")].json)
		}
	}))
	defer web.Close()
	rpc, stopRPC := serveGRPC(t)
	for address, stop := range map[string]func(){web.URL + "/api/sampling/?token=Hunter2": web.Close, rpc: stopRPC} {
		c := client(t, address)
		for service, answer := range answers {
			if got, err := c.Fetch(t.Context(), service); err != nil || !reflect.DeepEqual(*got, answer.want) {
				t.Errorf("%s from %s: got %+v (%v)", service, address, got, err)
			}
		}
		if _, err := c.Fetch(t.Context(), "unknown"); err == nil || errors.Is(err, ErrUnreachable) {
			t.Errorf("an empty answer from %s gives %v", address, err)
		}
		stop()
		if _, err := c.Fetch(t.Context(), "probabilistic"); !errors.Is(err, ErrUnreachable) || strings.Contains(err.Error(), "Hunter2") {
			t.Errorf("once %s has stopped: %v", address, err)
		}
	}
}

func TestBadAnswersAreNamed(t *testing.T) {
	for answer, want := range map[string]string{
		"":       "HTTP 503",
		"<html>": "not a strategy in JSON",
		"{}":     "holds no strategy",
		`{"probabilisticSampling": {"samplingRate": 25}}`:      "a probability of 25",
		`{"rateLimitingSampling": {"maxTracesPerSecond": -1}}`: "a rate of -1",
		strings.Repeat(" ", maxAnswer+1):                       "larger than 1 MiB",
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			if answer == "" {
				w.WriteHeader(http.StatusServiceUnavailable)
			}
			_, _ = io.WriteString(w, answer)
		}))
		_, err := client(t, server.URL+"/sampling").Fetch(t.Context(), "shop")
		agenttest.Contains(t, fmt.Sprint(err), want)
		server.Close()
	}
}

func TestEndpointSpellings(t *testing.T) {
	for text, want := range map[string]string{
		"jaeger:5778": "http://jaeger:5778/sampling", "http://jaeger:14268/": "http://jaeger:14268/api/sampling",
		"http://jaeger:14250/": "http://jaeger:14250", "https://jaeger": "https://jaeger:443",
		"HTTP://me:Hunter2@[::1]/s?token=Hunter2": "http://[::1]/s", "ftp://jaeger": "", "http://": "", "a b": "",
	} {
		var got Endpoint
		if err := got.UnmarshalText([]byte(text)); got.String() != want || (err != nil) != (want == "") {
			t.Errorf("%s: got %s (%v), want %s", text, got, err, want)
		}
	}
}

func expectSound(t *testing.T, data []byte) {
	for _, parse := range []func([]byte) (*Strategy, error){parseProto, parseJSON} {
		s, err := parse(data)
		if err != nil {
			continue
		}
		if again, err := s.settle(false); err != nil || !reflect.DeepEqual(again, s) {
			t.Fatalf("%q gives %+v, which is not one valid strategy (%v)", data, s, err)
		}
	}
}

func TestDamagedAnswersGiveAnErrorOrASoundStrategy(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	whole := answers["per operation"]
	for range 2000 {
		for _, data := range [][]byte{unhex(whole.proto), []byte(whole.json)} {
			data[random.IntN(len(data))] = byte(random.Uint32())
			expectSound(t, data)
			expectSound(t, data[:random.IntN(len(data))])
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, answer := range answers {
		f.Add([]byte(answer.json))
		f.Add(unhex(answer.proto))
	}
	f.Fuzz(expectSound)
}
