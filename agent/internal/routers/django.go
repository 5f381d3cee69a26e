package routers

import (
	"regexp"
	"strings"

	"github.com/underspan/underspan/agent/internal/routers/pyheap"
)

const djangoResolvers = "django.urls.resolvers"

var djangoParameter = regexp.MustCompile(`<(?:[^>:]+:)?([^>]+)>`)

// isDjangoRoot tells the resolver of a URLconf from those of includes, and from those that reverse makes.
func isDjangoRoot(o pyheap.Object) bool {
	if !o.Is(djangoResolvers, "URLResolver") {
		return false
	}
	_, named := o.Attr("urlconf_name").Str()
	source, _ := o.Attr("pattern").Attr("_regex").Str()
	return named && source == "^/"
}

// django reads a URLResolver or a URLPattern, below the text of those that include it.
func (r *reader) django(o pyheap.Object, prefix string, depth int) node {
	if !r.enter(depth) || o.Definer("resolve") != djangoResolvers {
		return node{}
	}
	isRoute := o.Is(djangoResolvers, "URLPattern")
	n, text, ok := djangoStep(o.Attr("pattern"), isRoute)
	if !ok {
		return node{}
	}
	if isRoute {
		n.route = []byte(prefix + text)
		return n
	}
	// It keeps its patterns once a request has come this way.
	own := o.Vars()
	items, ok := own["url_patterns"].Items()
	if !ok {
		items, ok = own["urlconf_name"].Attr("urlpatterns").Items()
	}
	if !ok {
		items, ok = own["urlconf_name"].Items()
	}
	if !ok {
		return n
	}
	var steps []node
	for _, item := range items {
		steps = append(steps, r.django(item, prefix+text, depth+1))
	}
	return n.branch(steps)
}

// djangoStep reads what path or re_path was given.
func djangoStep(o pyheap.Object, isRoute bool) (n node, text string, ok bool) {
	if o.Definer("match") != djangoResolvers {
		return n, "", false
	}
	if source, ok := o.Attr("_regex").Str(); ok && o.Is(djangoResolvers, "RegexPattern") {
		if n = matching(pattern(source)); isRoute && strings.HasSuffix(source, "$") {
			n.pattern = pattern(`^(?:` + source + `)\Z`)
		}
		return n, strings.TrimSuffix(strings.TrimSuffix(strings.TrimPrefix(source, "^"), "$"), `\Z`), true
	}
	if text, ok = o.Attr("_route").Str(); !ok || !strings.Contains(text, "<") {
		return node{literal: text, last: isRoute}, text, ok
	}
	converters, doubtful := o.Attr("converters").Dict(), false
	expanded, ok := expand(text, djangoParameter, func(groups []string) (string, bool) {
		converter := converters[groups[1]]
		doubtful = doubtful || converter.Definer("to_python") != "django.urls.converters"
		return converter.Attr("regex").Str()
	})
	if isRoute {
		expanded += `\Z`
	}
	n = matching("^" + expanded)
	n.doubtful = doubtful
	return n, text, ok
}
