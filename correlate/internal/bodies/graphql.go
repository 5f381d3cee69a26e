package bodies

import (
	"cmp"
	"regexp"
	"strings"

	"github.com/underspan/underspan/internal/span"
)

var (
	// inert is what a document may hold that is none of its syntax.
	inert = regexp.MustCompile(`(?s)""".*?(?:"""|$)|"(?:[^"\\]|\\.)*"?|#[^\n\r]*`)
	// document is how one starts, and definition how an operation in it does.
	document   = regexp.MustCompile(`^\s*(?:\{\s*[A-Za-z_.]|fragment\s+\w+\s+on\s|(?:query|mutation|subscription)\b\s*\w*\s*[({@])`)
	definition = regexp.MustCompile(`(?:^|\})\s*(query|mutation|subscription)\b\s*([A-Za-z_]\w{0,95})?\s*[({@]`)
	errorCode  = regexp.MustCompile(`^[A-Z][A-Z_]{0,47}$`)
)

type graphQL struct{ kind, name, failure string }

func recogniseGraphQL(request []byte) api {
	text := inert.ReplaceAllString(as[string](member(request, "query")), " ")
	chosen := word(member(request, "operationName"))
	persisted := text == "" && member(request, "extensions", "persistedQuery") != nil
	switch {
	case !persisted && !document.MatchString(text):
		return nil
	case request[0] == '[':
		return new(graphQL)
	case strings.HasPrefix(strings.TrimSpace(text), "{"):
		return &graphQL{kind: "query"}
	}
	for _, match := range definition.FindAllStringSubmatch(text, -1) {
		if chosen == "" || match[2] == chosen {
			return &graphQL{kind: match[1], name: match[2]}
		}
	}
	return &graphQL{name: chosen}
}

func (g *graphQL) take(response []byte) {
	for name, value := range members(response) {
		if name != "errors" || g.failure != "" {
			continue
		}
		for range members(value) {
			if g.failure = as[string](member(value, "extensions", "code")); !errorCode.MatchString(g.failure) {
				g.failure = "graphql_error"
			}
			break
		}
	}
}

func (g *graphQL) describe(s *span.Span, _ string, whole bool) (string, bool) {
	s.Name = strings.TrimSpace(cmp.Or(g.kind, "GraphQL") + " " + g.name)
	addText(s, "graphql.operation.type", g.kind)
	addText(s, "graphql.operation.name", g.name)
	if !whole && g.failure == "" {
		s.Unknown |= span.UnknownStatus
	}
	return g.failure, true
}
