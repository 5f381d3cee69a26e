package route

import (
	"net/url"
	"slices"
	"strings"

	"github.com/underspan/underspan/internal/conf"
)

// templates is a tree of a user's templates, with one level for each segment. Nil holds none.
type templates struct {
	literal map[string]*templates
	// partial has the segments with a wildcard, those with the most text beside it first.
	partial []partial
	// here is the template that ends at this level, and rest the one that takes whatever follows.
	here, rest *Route
}

// partial is a segment such as *.json, or * alone.
type partial struct {
	// texts are those before, between and after the wildcards.
	texts []string
	next  *templates
}

func (p partial) weight() int { return len(strings.Join(p.texts, "")) }

// matches gives each wildcard at least one byte.
func (p partial) matches(segment string) bool {
	last := len(p.texts) - 1
	segment, starts := strings.CutPrefix(segment, p.texts[0])
	segment, ends := strings.CutSuffix(segment, p.texts[last])
	for _, text := range p.texts[1:last] {
		if segment != "" {
			_, segment, _ = strings.Cut(segment[1:], text)
		}
	}
	return starts && ends && segment != ""
}

// plain returns a segment as routers compare it.
func plain(segment string) string {
	segment = withoutParameters(segment)
	if decoded, err := url.PathUnescape(segment); err == nil {
		return decoded
	}
	return segment
}

// add returns t with these too. Of two that match the same paths, the first stands.
func (t *templates) add(list []conf.Template) *templates {
	for _, template := range list {
		if t == nil {
			t = new(templates)
		}
		at, end := t, &t.here
		for _, segment := range strings.Split(template.Pattern(), "/")[1:] {
			if segment == conf.AnyRest {
				end = &at.rest
				break
			}
			at = at.child(segment)
			end = &at.here
		}
		if *end == nil {
			*end = &Route{Text: string(template), Source: configured}
		}
	}
	return t
}

func (t *templates) child(segment string) *templates {
	if texts := strings.Split(withoutParameters(segment), conf.AnySegment); len(texts) > 1 {
		for i, text := range texts {
			texts[i] = plain(text)
		}
		if i := slices.IndexFunc(t.partial, func(p partial) bool { return slices.Equal(p.texts, texts) }); i >= 0 {
			return t.partial[i].next
		}
		added := partial{texts, new(templates)}
		t.partial = append(t.partial, added)
		slices.SortStableFunc(t.partial, func(a, b partial) int { return b.weight() - a.weight() })
		return added.next
	}
	segment = plain(segment)
	if t.literal == nil {
		t.literal = map[string]*templates{}
	}
	if t.literal[segment] == nil {
		t.literal[segment] = new(templates)
	}
	return t.literal[segment]
}

// match takes a path that is empty or starts with a slash. From the left, a literal beats a wildcard.
func (t *templates) match(path string) *Route {
	if t == nil {
		return nil
	}
	if path == "" {
		return t.here
	}
	segment, after := nextSegment(path)
	segment = plain(segment)
	found := t.literal[segment].match(after)
	for _, p := range t.partial {
		if found == nil && p.matches(segment) {
			found = p.next.match(after)
		}
	}
	if found == nil {
		return t.rest
	}
	return found
}

// nextSegment splits a path that starts with a slash. What comes after does too, or is empty.
func nextSegment(path string) (segment, after string) {
	if i := strings.IndexByte(path[1:], '/'); i >= 0 {
		return path[1 : i+1], path[i+1:]
	}
	return path[1:], ""
}
