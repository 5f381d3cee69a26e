package sampling

import (
	"fmt"
	"net/url"
	"strings"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/policy"
)

// Route is a conf.Template or a gRPC method that the kernel can test.
type Route struct {
	text string
	// path is in the form of policy.Rule.
	path string
}

func (r Route) String() string { return r.text }

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Route) UnmarshalText(text []byte) error {
	var route conf.RequestPath
	if err := route.UnmarshalText(text); err != nil {
		return err
	}
	pattern, err := kernelPattern(conf.Template(route))
	if err != nil {
		return err
	}
	// The kernel compares the bytes on the wire.
	var path strings.Builder
	for _, c := range pattern {
		if c > '~' {
			path.WriteString(url.PathEscape(string(c)))
		} else {
			path.WriteRune(c)
		}
	}
	if path.Len() > policy.MaxPath {
		return fmt.Errorf("is longer than %d bytes; give its start, and a final /**", policy.MaxPath)
	}
	*r = Route{string(text), path.String()}
	return nil
}

// kernelPattern refuses text after a wildcard, since the kernel's takes the rest of its segment. So does one that is
// written with a colon.
func kernelPattern(template conf.Template) (string, error) {
	written, segments := strings.Split(string(template), "/"), strings.Split(template.Pattern(), "/")
	for i, segment := range segments {
		before, after, _ := strings.Cut(segment, conf.AnySegment)
		if after == "" || segment == conf.AnyRest {
			continue
		}
		if strings.ContainsAny(written[i], "{*") {
			return "", fmt.Errorf("has the segment %q; in a sampling rule a wildcard must end its segment, as in /users/{id}", written[i])
		}
		segments[i] = before + conf.AnySegment
	}
	return strings.Join(segments, "/"), nil
}

func isMethod(word string) bool {
	return word != "" && len(word) <= policy.MaxMethod && strings.Trim(word, "ABCDEFGHIJKLMNOPQRSTUVWXYZ-") == ""
}
