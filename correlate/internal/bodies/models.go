package bodies

import (
	"bytes"
	"cmp"
	"slices"
	"strings"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/internal/span"
)

// endpoints are the ends of paths, with the conventions' operation for each.
var endpoints = [][2]string{
	{"/chat/completions", "chat"}, {"/completions", "text_completion"}, {"/embeddings", "embeddings"}, {"/v1/responses", "chat"}, {"/v1/messages", "chat"},
}

var providers = map[string]string{"api.openai.com": "openai", "api.anthropic.com": "anthropic"}

// model is a call of an API like OpenAI's or Anthropic's.
type model struct {
	asked, answered, failure string
	// counts has the latest of each kind of token, by the API's name for it.
	counts map[string]int64
}

// The name of the model may come after a long prompt, and so too late.
func recogniseModel(request []byte) api {
	asked := word(member(request, "model"))
	if asked == "" && len(request) < maxRequest/2 {
		return nil
	}
	return &model{asked: asked, counts: map[string]int64{}}
}

func (m *model) take(response []byte) {
	// Most events are a few more words.
	if m.answered != "" && !bytes.Contains(response, []byte(`_tokens"`)) && !bytes.Contains(response, []byte(`"error"`)) {
		return
	}
	for name, value := range members(response) {
		if name == "message" || name == "response" { // An event that holds the answer so far.
			for name, value := range members(value) {
				m.takeMember(name, value)
			}
		}
		m.takeMember(name, value)
	}
}

func (m *model) takeMember(name string, value []byte) {
	switch name {
	case "model":
		m.answered = cmp.Or(word(value), m.answered)
	case "error":
		m.failure = cmp.Or(m.failure, word(member(value, "type")), word(member(value, "code")))
	case "usage":
		for _, kind := range []string{"prompt_tokens", "completion_tokens", "input_tokens", "output_tokens", "cache_read_input_tokens", "cache_creation_input_tokens"} {
			if count := as[*uint32](member(value, kind)); count != nil {
				m.counts[kind] = int64(*count)
			}
		}
	}
}

func (m *model) describe(s *span.Span, path string, whole bool) (string, bool) {
	i := slices.IndexFunc(endpoints, func(endpoint [2]string) bool { return strings.HasSuffix(path, endpoint[0]) })
	if i < 0 || m.asked == "" && m.answered == "" {
		return "", false
	}
	s.Name = endpoints[i][1] + " " + cmp.Or(m.asked, m.answered)
	addText(s, "gen_ai.operation.name", endpoints[i][1])
	addText(s, "gen_ai.provider.name", providers[attrs.Find(s, attrs.ServerAddress)])
	addText(s, "gen_ai.request.model", m.asked)
	addText(s, "gen_ai.response.model", m.answered)
	m.addCount(s, "gen_ai.usage.input_tokens", "prompt_tokens", "input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens")
	// A stream starts with a count that is not its last.
	if whole {
		m.addCount(s, "gen_ai.usage.output_tokens", "completion_tokens", "output_tokens")
	}
	return m.failure, true
}

// addCount adds the sum of some kinds of token, if any is known. The first two are names for the same.
func (m *model) addCount(s *span.Span, key string, kinds ...string) {
	var sum int64
	known := false
	for i, kind := range kinds {
		if count, ok := m.counts[kind]; ok {
			if sum, known = sum+count, true; i == 0 {
				break
			}
		}
	}
	if known {
		s.Attrs = append(s.Attrs, span.Int(key, sum))
	}
}
