package conf

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The wildcards of a Template's Pattern.
const (
	AnySegment = "*"
	AnyRest    = "**"
)

// These are wildcards as the common routers spell them.
var (
	restWildcard = regexp.MustCompile(`^(\*\*|\{[^{}]*\.\.\.\})$`)
	// These take the rest only in the last segment.
	lastWildcard    = regexp.MustCompile(`^(\*\w+|\{\*\*?\w+\}|\{\w+:path\}|<path:\w+>|\[\[?\.\.\.\w+\]\]?|:\w+[*+])$`)
	bracketWildcard = regexp.MustCompile(`\{[^{}]+\}|<[^<>]+>|\[\w+\]`)
	// After a word or a wildcard a colon is itself, as in /jobs/{id}:cancel.
	colonWildcard = regexp.MustCompile(`(^|[^\pL\pN_*:]):[\pL\pN_]+(-[\pL\pN_]+)*(\(.*\))?[*+]?`)
)

// Template is a path in which {name}, :name or * stands for a segment or a part of one, and a final {name...} or **
// for the rest.
type Template string

// UnmarshalText implements encoding.TextUnmarshaler.
func (t *Template) UnmarshalText(text []byte) error {
	const longest = 256
	s := string(text)
	switch {
	case !strings.HasPrefix(s, "/"):
		return errors.New("is not a route; start it with a slash, as in /users/{id}")
	case len(s) > longest:
		return fmt.Errorf("is longer than the %d bytes that a route can have", longest)
	case !utf8.ValidString(s) || strings.ContainsAny(s, "?# ") || strings.ContainsFunc(s, unicode.IsControl):
		return errors.New("is not a route; give a path alone, with no query or space")
	}
	written, segments := strings.Split(s, "/"), Template(s).segments()
	for i, segment := range segments {
		last := i == len(segments)-1
		switch rest := isRest(written[i], last); {
		case rest && !last:
			return errors.New("goes on after a wildcard for the rest of the path; use {name} for one segment")
		case rest:
		case strings.Contains(written[i], "...}"):
			return fmt.Errorf("has the segment %q; a wildcard for the rest must be a whole segment, as in /files/{path...}", written[i])
		case strings.Contains(segment, AnyRest):
			return fmt.Errorf("has the segment %q; put text between two wildcards, or one for the whole segment", written[i])
		case strings.ContainsAny(segment, "{}"):
			return fmt.Errorf("has the segment %q; braces must hold a name, as in /users/{id}", written[i])
		}
	}
	*t = Template(s)
	return nil
}

// Pattern returns t with AnySegment and AnyRest for its wildcards. That is the syntax of policy.Rule.Path, unless text
// follows a wildcard within a segment.
func (t Template) Pattern() string { return strings.Join(t.segments(), "/") }

func (t Template) segments() []string {
	segments := strings.Split(string(t), "/")
	for i, segment := range segments {
		switch last := i == len(segments)-1; {
		case segment == "{$}" && last: // ServeMux's end of the path
			segments[i] = ""
		case isRest(segment, last):
			segments[i] = AnyRest
		default:
			segments[i] = colonWildcard.ReplaceAllString(bracketWildcard.ReplaceAllString(segment, AnySegment), "${1}"+AnySegment)
		}
	}
	return segments
}

func isRest(segment string, last bool) bool {
	return restWildcard.MatchString(segment) || last && lastWildcard.MatchString(segment)
}
