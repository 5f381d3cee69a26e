package routers

import (
	"regexp"
	"regexp/syntax"
	"strings"
	"sync"
	"unicode/utf8"
)

// maxCompiled bounds the patterns that are kept compiled, for all processes together.
const maxCompiled = 4096

// pattern is one of Python's regular expressions.
type pattern string

// verdict says whether a pattern matches.
type verdict int

const (
	no verdict = iota
	yes
	// It matches the word that stands for a redacted value.
	perhaps
	unknown
)

var (
	// respell makes Go refuse what it would read otherwise than Python does.
	respell = strings.NewReplacer(`\\`, `\\`, `\Z`, `\z`, `{,`, `(?!`, `[:`, `(?!`)
	// Python's classes of characters take in all of Unicode, and Go's only ASCII.
	classes = regexp.MustCompile(`\\[bBdDsSwW]|\(\?i`)
	// choosy finds a wildcard that does not take just any segment.
	choosy = regexp.MustCompile(`\[[^^]|\[\^[^/]|\[\^/[^\]]|\\[dDsSwW]|[|{]`)
	// start is the literal text at the start of a pattern, and what follows that.
	start = regexp.MustCompile(`^\^((?:[\w/-]|\\[.-])*)(.?)`)
)

// expression is nil if Go has no such one.
type expression struct {
	*regexp.Regexp
	classes, choosy bool
}

// compiled is shared, since the workers of a server have the same routes. Most of those are never tried.
var compiled struct {
	sync.Mutex
	all map[pattern]expression
}

func (p pattern) valid() bool {
	_, err := syntax.Parse(respell.Replace(string(p)), syntax.Perl)
	return err == nil
}

func (p pattern) compile() expression {
	compiled.Lock()
	defer compiled.Unlock()
	e, ok := compiled.all[p]
	if !ok {
		e.Regexp, _ = regexp.Compile(respell.Replace(string(p)))
		e.classes, e.choosy = classes.MatchString(string(p)), choosy.MatchString(string(p))
		if compiled.all == nil || len(compiled.all) == maxCompiled {
			compiled.all = map[pattern]expression{}
		}
		compiled.all[p] = e
	}
	return e
}

// search returns where its first match ends.
func (p pattern) search(text string) (end int, v verdict) {
	e := p.compile()
	if e.Regexp == nil || e.classes && utf8.RuneCountInString(text) != len(text) {
		return 0, unknown
	}
	switch found, hidden := e.FindStringIndex(text), e.choosy && strings.Contains(text, redacted); {
	case found == nil && hidden:
		return 0, unknown
	case found == nil:
		return 0, no
	case hidden:
		return found[1], perhaps
	default:
		return found[1], yes
	}
}

// literal returns a text with which all that it matches begins, also if it is not valid.
func (p pattern) literal() string {
	found := start.FindStringSubmatch(string(p))
	if found == nil || p.hasBranches() {
		return ""
	}
	text := strings.ReplaceAll(found[1], `\`, "")
	if text != "" && strings.ContainsAny(found[2], "?*{") {
		return text[:len(text)-1]
	}
	return text
}

// hasBranches reports whether it may have a | outside its groups.
func (p pattern) hasBranches() bool {
	depth, inClass := 0, false
	for i := 0; i < len(p); i++ {
		switch c := p[i]; {
		case c == '\\':
			i++
		case inClass || c == '[':
			inClass = c != ']'
		case c == '(':
			depth++
		case c == ')':
			depth--
		case c == '|' && depth <= 0:
			return true
		}
	}
	return false
}

// expand returns the expression for a route, whose parameters match parameter. wildcard is given the groups of each, and
// fails if that is not understood.
func expand(route string, parameter *regexp.Regexp, wildcard func(groups []string) (string, bool)) (pattern, bool) {
	var expanded strings.Builder
	found := parameter.FindAllStringSubmatch(route, -1)
	for i, text := range parameter.Split(route, -1) {
		expanded.WriteString(regexp.QuoteMeta(text))
		if i < len(found) {
			inner, ok := wildcard(found[i])
			if !ok {
				return "", false
			}
			expanded.WriteString("(?:" + inner + ")")
		}
	}
	return pattern(expanded.String()), true
}
