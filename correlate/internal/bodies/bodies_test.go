package bodies

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/underspan/underspan/correlate/internal/inflate"
	"github.com/underspan/underspan/internal/span"
)

const secret = "a s3cr3t"

// play gives an exchange its bodies in pieces of these sizes, without the one at lost, and describes the outcome.
func play(path, request, response string, size func() int, lost int) string {
	var x Exchange
	for i, body := range []string{request, response} {
		for at := 0; at < len(body); {
			n := min(size(), len(body)-at)
			if i == 0 || lost < at || lost >= at+n {
				x.Add(i == 1, at, []byte(body[at:at+n]), true)
			}
			at += n
		}
	}
	s := span.Span{Name: "POST", Kind: span.Client, Sizes: span.Sizes{Response: int64(len(response)), HasResponse: true}}
	failure, unread := x.Describe(&s, path, new(inflate.Inflater))
	words := []string{s.Name}
	for _, a := range s.Attrs {
		if strings.HasSuffix(a.Key, "_tokens") {
			words = append(words, fmt.Sprint(a.Int))
		} else if strings.Contains(a.Str, secret) {
			words = append(words, a.Str)
		}
	}
	return strings.Join(strings.Fields(fmt.Sprintln(strings.Join(words, " "), failure, s.Unknown, map[bool]string{true: "unread"}[unread])), " ")
}

var long = strings.Repeat("x", maxResponse+10_000)

var exchanges = []struct{ path, request, response, want string }{
	{"/", `{"query":"{ a }"}`, `{"data":{"errors":[{}]},"errors":[]}`, "query"},
	{"/", `{"query":"# query Not {\nfragment F on T { a } query Is($a: Int) { ...F }"}`, `{"errors":null}`, "query Is"},
	{"/", `{"query":"query A { a(b: \"} mutation B {\") } subscription B { b }","operationName":"B"}`, `{}`, "subscription B"},
	{"/", `{"operationName":"Kept","extensions":{"persistedQuery":{}}}`, `{"errors":[{"message":"` + secret + `"}]}`, "GraphQL Kept graphql_error"},
	{"/", `{"query":"query { a }"}`, `{"errors":[{"extensions":{"code":"` + secret + `"}}]}`, "query graphql_error"},
	{"/", `[{"query":"query A { a }"},{"query":"{ b }"}]`, `[{"data":1},{"errors":[{"extensions":{"code":"GONE"}}]}]`, "GraphQL GONE"},
	{"/", `{"query":"query A { a }"}`, `{"data":"` + long + `","errors":[{"message":""}]}`, "query A status unread"},
	{"/", `{"query":"query A { a }"}`, `{"errors":[{"message":"` + long + `"}]}`, "query A graphql_error unread"},
	{"/", `{"query":"query ` + secret + `"}`, `{"errors":[{"message":""}]}`, "POST"},
	{"/", `{"query":{"match":{}}}`, `{}`, "POST"},
	{"/", `{"jsonrpc":"2.0","method":"a.b"}`, ``, "a.b"},
	{"/", `{"method":"` + secret + `","jsonrpc":"2.0"}`, `{"error":{"code":7}}`, "jsonrpc 7"},
	{"/", `{"jsonrpc":"2.0","method":"tools/call"}`, "event: message\r\ndata: {\"error\":{\"code\":-1}}\r\n\r\n", "tools/call -1"},
	{"/v1/embeddings", `{"model":"m"}`, `{"usage":{"prompt_tokens":2}}`, "embeddings m 2"},
	{"/v1/responses", `{"input":"` + long + `","model":"m"}`, `data: {"response":{"model":"n","usage":{"input_tokens":1,"output_tokens":2}}}`, "chat n 1 2"},
	{"/v1/messages", `{"model":"m"}`, strings.Repeat("data: {}\n\n", maxResponse/8) + `data: {"error":{"type":"overloaded_error"}}`, "chat m overloaded_error"},
	{"/v1/messages", `{"text":"hello"}`, `{"model":"m"}`, "POST"},
	{"/cars", `{"model":"m"}`, `{"error":{"type":"broken"}}`, "POST"},
}

func TestWhereBodiesAreCutDoesNotMatter(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, x := range exchanges {
		for _, most := range []int{3, 40, 4096} {
			if got := play(x.path, x.request, x.response, func() int { return 1 + random.IntN(most) }, -1); got != x.want {
				t.Errorf("%.80s and %.80s give %q, want %q", x.request, x.response, got, x.want)
			}
		}
	}
}

func TestALostPieceLeavesTheOutcomeUnknown(t *testing.T) {
	const stream = `data: {"message":{"usage":{"input_tokens":5,"output_tokens":1}}}` + "\n\n" + `data: {"usage":{"output_tokens":9}}` + "\n\n"
	one := func() int { return 1 }
	for lost := range len(`{"data":1}`) {
		if got := play("/", `{"query":"{ a }"}`, `{"data":1}`, one, lost); got != "query status unread" {
			t.Errorf("without byte %d it is %q", lost, got)
		}
	}
	if got := play("/v1/messages", `{"model":"m"}`, stream, one, len(stream)-9); got != "chat m 5 unread" {
		t.Errorf("the stream is %q", got)
	}
}

func FuzzExchange(f *testing.F) {
	for _, x := range exchanges {
		f.Add(x.path, x.request[:min(len(x.request), 200)], x.response[:min(len(x.response), 200)])
	}
	f.Fuzz(func(t *testing.T, path, request, response string) {
		if got := play(path, request, response, func() int { return 7 }, -1); len(got) > 300 || strings.ContainsAny(got, "\"\x1b") {
			t.Errorf("it is %q", got)
		}
	})
}
