package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/net/http2"

	h "github.com/underspan/underspan/test/internal/harness"
)

// TestSecretsStayOutWithEveryHeaderChosen is TestSecretsStayOut with the settings that record the most, in each
// protocol that has headers, and for every kind of destination.
func TestSecretsStayOutWithEveryHeaderChosen(t *testing.T) {
	h.Long(t)
	t.Parallel()
	const marker, harmless = "s3cr3tmarker", "plainvalue"
	dir, fence := t.TempDir(), h.NewFence(t)
	config, file := filepath.Join(dir, "underspan.yaml"), filepath.Join(dir, "spans.jsonl")
	h.Check(t, os.WriteFile(config, []byte(`spans: {headers: {request: ["*"], response: ["*"]}}`), 0o600))

	// It takes nothing, so that its batches stay in the disk queue.
	var offered sync.Map
	zipkin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body) // A part is worth checking too.
		offered.Store(string(body), true)
		w.WriteHeader(http.StatusServiceUnavailable)
	}))
	t.Cleanup(zipkin.Close)
	client, server := fence.Peer(t, "client"), fence.Peer(t, "server")
	agent := fence.CustomAgent(t, h.Command{Args: []string{"--config", config, "--log-level", "debug"}, Env: []string{
		"OTEL_TRACES_EXPORTER=otlp,zipkin,file", "OTEL_METRICS_EXPORTER=otlp/stdout", "OTEL_EXPORTER_ZIPKIN_ENDPOINT=" + zipkin.URL,
		"UNDERSPAN_EXPORT_FILE=" + file, "UNDERSPAN_DISK_QUEUE=" + dir,
	}})
	peers := arrangement{name: "both", agent: agent, client: client, server: server, addr: "127.0.0.1:0", header: true, link: byLink}

	url := "http://" + marker + ":" + marker + "@test/page?key=" + marker + "#" + marker
	request := []string{
		"authorization: Bearer " + marker, "proxy-authorization: " + marker, "cookie: id=" + marker, "x-api-key: " + marker, "referer: " + url,
		"x-original-uri: /page?key=" + marker, "x-passed-on: Basic " + marker, "trace-bin: " + marker, "x-plain: " + harmless,
	}
	response := []string{"set-cookie: id=" + marker, "location: " + url, "www-authenticate: Digest nonce=" + marker, "link: <" + url + ">; rel=next"}
	peers.play(t, scenario{"HTTP/1", func(c *talk) {
		c.up(c.get(request...).replace(" HTTP/", "?key="+marker+" HTTP/").head)
		c.down("HTTP/1.1 200 OK\r\n" + strings.Join(response, "\r\n") + "\r\nContent-Length: 0\r\n\r\n")
	}})
	playFrames(t, []arrangement{peers}, []frameScenario{greeted("HTTP/2 and gRPC", func(c *frameTalk) {
		x := c.get(fields(request...)...)
		c.up(x.headers(endStream))
		c.down(c.reply(x, endStream, append([]string{":status: 200"}, response...)...))

		x = c.request("POST", 200, fields(append(request, "content-type: application/grpc")...)...)
		x.client, x.server = h.RPCClient(client.Name, x.path[1:], 13), h.RPCServer(server.Name, x.path[1:], 13).From(byLink)
		c.up(x.headers(0), x.data(endStream, "\x00"+be32(uint32(len(marker)))+marker))
		c.down(c.reply(x, endStream, ":status: 200", "content-type: application/grpc", "grpc-status: 13",
			"grpc-message: "+marker, "grpc-status-details-bin: "+marker))
	})})

	outputs := map[string]string{"/metrics": agent.Page(t, "/metrics"), "/status": agent.Page(t, "/status")}
	h.Eventually(t, func() error {
		for body := range offered.Range {
			outputs["Zipkin"] += body.(string)
		}
		if !strings.Contains(outputs["Zipkin"], harmless) {
			return fmt.Errorf("Zipkin was offered %q", outputs["Zipkin"])
		}
		return nil
	})
	agent.Finish(t)
	outputs["OTLP"], outputs["the log"], outputs["OTLP metrics"] = agent.Exports(), agent.Stderr.String(), agent.Stdout.String()
	for name, path := range map[string]string{"the file": file, "the disk queue": filepath.Join(dir, "zipkin.queue")} {
		data, err := os.ReadFile(path)
		h.Check(t, err)
		outputs[name] = string(data)
		mentions(t, outputs[name], harmless, "rpc.request.metadata.x-plain", "http.response.header.location")
	}
	mentions(t, outputs["OTLP metrics"], "rpc.server.call.duration")
	for name, text := range outputs {
		if at := strings.Index(text, marker); at >= 0 {
			t.Errorf("%s has the marker after %q", name, text[max(0, at-100):at])
		}
	}
}

// TestADeclaredLengthReservesNothing leaves connections open after a few bytes that announce very many.
func TestADeclaredLengthReservesNothing(t *testing.T) {
	h.Long(t)
	t.Parallel()
	const (
		copies = 20
		// The heap may take a step or two. One frame of the declared size for each copy would be 320 MiB.
		maxGrowth = 64
		post      = "POST /huge HTTP/1.1\r\nHost: test\r\n"
		// This is 2^31 - 1 or so, after the full prefix of an HPACK integer.
		huge = "\x80\xfe\xff\xff\x07"
	)
	fence := h.NewFence(t)
	client, server := h.Outside.Peer(t, untraced), fence.Peer(t, "server")
	agent := fence.Agent(t)
	agent.IgnoreSpans()
	agent.Tolerate("header_block_undecodable", "method_unknown")
	peers := arrangement{agent: agent, client: client, server: server, addr: "127.0.0.1:0", link: "header", blocking: true}

	greeting := http2.ClientPreface + settings
	call := newTable().encode(fields(":method: POST", ":scheme: http", ":path: /test.Relay/Call", "content-type: application/grpc")...)
	before := agent.MiB(t, "VmData")
	for range copies {
		for _, message := range []string{
			post + "Content-Length: 9223372036854775807\r\n\r\nx",
			post + "Transfer-Encoding: chunked\r\n\r\n7fffffffffffffff\r\nx",
			greeting + "\xff\xff\xff" + frame(http2.FrameHeaders, endHeaders, 1, call)[3:],
			greeting + frame(http2.FrameHeaders, endHeaders, 1, call+"\x40\x01x\x7f"+huge+"x"),
			greeting + frame(http2.FrameHeaders, endHeaders, 1, "\x3f"+huge+call),
			greeting + frame(http2.FrameHeaders, endHeaders, 1, call) + frame(http2.FrameData, 0, 1, "\x00\xff\xff\xff\xffx"),
		} {
			peers.open(t).up(message)
		}
	}
	peers.play(t, scenario{"a request after them", func(*talk) {}})
	if grown := agent.MiB(t, "VmData") - before; grown > maxGrowth {
		t.Errorf("the agent has reserved %d MiB more", grown)
	}
}
