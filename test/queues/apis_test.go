package queues

import (
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
	"github.com/underspan/underspan/test/queues/internal/app"
)

// answer stands in for the services that node/apis.cjs calls.
func answer(w http.ResponseWriter, r *http.Request) {
	request, _ := io.ReadAll(r.Body)
	has := func(text string) bool { return strings.Contains(string(request), text) }
	event := func(name, data string) {
		if name != "" {
			fmt.Fprintf(w, "event: %s\n", name)
		}
		fmt.Fprintf(w, "data: %s\n\n", data)
		w.(http.Flusher).Flush()
	}
	text := `"` + strings.Repeat(app.Secret, 1000) + `"`
	w.Header().Set("X-Elastic-Product", "Elasticsearch")
	w.Header().Set("Content-Type", "application/json")
	switch path := r.URL.Path; {
	case path == "/photos/missing":
		w.WriteHeader(http.StatusForbidden)
	case strings.HasPrefix(path, "/photos/"):
	case path == "/graphql" && has("Refused"):
		fmt.Fprintf(w, `{"data":{"a":%s},"errors":[{"message":%[1]s,"extensions":{"code":"FORBIDDEN"}}]}`, text)
	case path == "/jsonrpc" && has("Refused"):
		fmt.Fprintf(w, `{"jsonrpc":"2.0","id":2,"error":{"code":-32601,"message":%s}}`, text)
	case path == "/v1/chat/completions" && has("streamed"):
		for range 30 {
			event("", `{"model":"streamed-1","choices":[{"index":0,"delta":{"role":"assistant","content":`+text+`}}],"usage":null}`)
		}
		event("", `{"model":"streamed-1","choices":[{"index":0,"delta":{},"finish_reason":"stop"}],"usage":{"prompt_tokens":3,"completion_tokens":4}}`)
		event("", "[DONE]")
	case path == "/v1/chat/completions":
		w.Header().Set("Content-Encoding", "gzip")
		packed := gzip.NewWriter(w)
		fmt.Fprintf(packed, `{"model":"small-1","choices":[{"message":{"content":%s}}],"usage":{"prompt_tokens":1,"completion_tokens":2}}`, text)
		packed.Close()
	case path == "/v1/messages":
		event("message_start", `{"type":"message_start","message":{"model":"large-1","content":[],"usage":{"input_tokens":2,"cache_read_input_tokens":3,"output_tokens":1}}}`)
		event("content_block_start", `{"type":"content_block_start","index":0,"content_block":{"type":"text","text":`+text+`}}`)
		event("message_delta", `{"type":"message_delta","delta":{"stop_reason":"end_turn"},"usage":{"output_tokens":6}}`)
		event("message_stop", `{"type":"message_stop"}`)
	default:
		fmt.Fprintf(w, `{"data":{"errors":[{"message":%s}]}}`, text)
	}
}

func TestAPIs(t *testing.T) {
	h.Long(t)
	backend := httptest.NewUnstartedServer(http.HandlerFunc(answer))
	backend.Config.Protocols = new(http.Protocols)
	backend.Config.Protocols.SetHTTP1(true)
	backend.Config.Protocols.SetUnencryptedHTTP2(true)
	backend.Start()
	defer backend.Close()
	fence := h.NewFence(t)
	program := fence.Start(t, h.Command{Name: "node", Args: []string{h.Tool(t, "node"), "node/apis.cjs"}, Env: []string{
		"SECRET=" + app.Secret, "BACKEND=" + backend.Listener.Addr().String(), "AWS_EC2_METADATA_DISABLED=true",
	}})

	for _, phase := range []struct {
		flags      []string
		operations []operation
	}{
		{nil, []operation{
			{"node", "aws", []string{"S3.PutObject", "S3.HeadObject", "S3.DeleteObject 403", "SQS.PurgeQueue"}, nil},
			{"node", "elasticsearch", []string{"index books", "search books"}, nil},
			{"node", "rpc", []string{"shop.Till/Pay", "shop.Till/Open", "shop.Till/Count", "shop.Till/Close"}, nil},
			{"node", "jsonrpc", []string{"POST", "POST"}, nil},
		}},
		{[]string{"--read-bodies"}, []operation{
			{"node", "graphql", []string{"query Books", "mutation Refused FORBIDDEN"}, nil},
			{"node", "jsonrpc", []string{"tools/list", "Refused -32601"}, nil},
			{"node", "models", []string{"chat small 1 2", "chat streamed 3 4", "chat large 5 6"}, nil},
		}},
	} {
		for _, o := range phase.operations {
			o.load(t, program, 0, 4)
		}
		agent := fence.Agent(t, phase.flags...)
		for _, o := range phase.operations {
			t.Run(o.name, func(t *testing.T) { o.check(t, agent, o.load(t, program, 4, 12)) })
		}
		checkSecret(t, agent)
		agent.Finish(t)
	}
}
