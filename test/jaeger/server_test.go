// Package jaeger tests the agent against Jaeger itself, which is built from its Go module. jaeger.mod pins that
// apart from the agent's dependencies. The build takes minutes, so nothing here runs without UNDERSPAN_TEST_SLOW.
package jaeger

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

func TestMain(m *testing.M) {
	if !h.Slow {
		fmt.Println("skipped: Jaeger is built only with UNDERSPAN_TEST_SLOW=1")
		return
	}
	os.Exit(h.Main(m))
}

// server is a running Jaeger, with its storage in memory.
type server struct {
	// These are URLs. The two collectors serve the sampling strategies.
	otlpGRPC, otlpHTTP, zipkin, query, collectorGRPC, collectorHTTP string
}

func startJaeger(t *testing.T, place h.Place, strategies string) *server {
	dir := t.TempDir()
	// Without optimisation the build takes far less time. The standard library is in the cache as it is.
	h.Build(t, ".", dir, "-modfile=jaeger.mod", "-gcflags=all=-N -l -dwarf=false", "-gcflags=std=",
		"github.com/jaegertracing/jaeger/cmd/all-in-one")
	file := filepath.Join(dir, "strategies.json")
	h.Check(t, os.WriteFile(file, []byte(strategies), 0o600))

	s, args := &server{}, []string{filepath.Join(dir, "all-in-one"), "--log-level=warn", "--sampling.strategies-file=" + file}
	var admin string
	for flag, url := range map[string]*string{
		"collector.otlp.grpc": &s.otlpGRPC, "collector.otlp.http": &s.otlpHTTP, "collector.zipkin": &s.zipkin,
		"collector.grpc-server": &s.collectorGRPC, "collector.http-server": &s.collectorHTTP,
		"query.http-server": &s.query, "query.grpc-server": new(string), "admin.http": &admin,
	} {
		address := place.FreeAddr(t)
		*url, args = "http://"+address, append(args, "--"+flag+".host-port="+address)
	}
	// Jaeger traces itself, by default to a port that may be someone else's.
	place.Unfenced().Start(t, h.Command{Args: args, Env: []string{"OTEL_TRACES_SAMPLER=always_off", "OTEL_EXPORTER_OTLP_ENDPOINT=" + s.otlpGRPC}})
	h.Eventually(t, func() error { return fetch(admin, new(any)) })
	return s
}

func fetch(url string, into any) error {
	response, err := (&http.Client{Timeout: h.Patience}).Get(url)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s", url, response.Status)
	}
	return json.NewDecoder(response.Body).Decode(into)
}

// trace is one as Jaeger's page gets it.
type trace struct {
	TraceID   string
	Spans     []shownSpan
	Processes map[string]struct{ ServiceName string }
}

type shownSpan struct {
	SpanID, OperationName, ProcessID string
	StartTime, Duration              int64
	References                       []struct{ SpanID string }
	Tags                             []struct {
		Key   string
		Value any
	}
}

func (s shownSpan) tag(key string) string {
	for _, tag := range s.Tags {
		if tag.Key == key {
			return fmt.Sprint(tag.Value)
		}
	}
	return ""
}

// traces asks the API behind Jaeger's page.
func (s *server) traces(query string) ([]trace, error) {
	var answer struct{ Data []trace }
	err := fetch(s.query+"/api/traces"+query, &answer)
	return answer.Data, err
}

// outline gives a line to each span under parent, by its start, and indents its children.
func (tr trace) outline(parent, indent string) (text string) {
	for _, s := range slices.SortedFunc(slices.Values(tr.Spans), func(a, b shownSpan) int { return cmp.Compare(a.StartTime, b.StartTime) }) {
		if len(s.References) == 0 && parent == "" || len(s.References) > 0 && s.References[0].SpanID == parent {
			line := fmt.Sprint(tr.Processes[s.ProcessID].ServiceName, " ", s.tag("span.kind"), " ", s.OperationName, " ",
				s.tag("http.response.status_code")+s.tag("rpc.status_code"), map[string]string{"true": " error"}[s.tag("error")])
			text += indent + strings.TrimSpace(line) + "\n" + tr.outline(s.SpanID, indent+" ")
		}
	}
	return text
}
