package routers

import (
	"errors"
	"maps"
	"slices"

	"github.com/underspan/underspan/agent/internal/routers/pyheap"
)

// werkzeug reads the Map of Flask and the like. It is a tree of states, whose first two levels are for the subdomain and
// for what comes before the first slash.
func (r *reader) werkzeug(o pyheap.Object) ([]node, error) {
	root := o.Attr("_matcher").Attr("_root")
	hosts := root.Attr("static").Dict()
	dynamic, ok := root.Attr("dynamic").Items()
	switch {
	case !ok:
		return nil, errors.New("its Werkzeug is older than 2.2, or not understood")
	case len(dynamic) > 0 || len(hosts) > 1 || len(hosts) == 1 && hosts[""].Missing():
		return nil, errors.New("its routes depend on the host")
	case o.Attr("_remap").True():
		return nil, nil // The first request sorts its rules.
	}
	return r.werkzeugState(hosts[""].Attr("static").Dict()[""], 0), nil
}

func (r *reader) werkzeugState(state pyheap.Object, depth int) []node {
	own := state.Vars()
	static := own["static"].Dict()
	dynamic, ok := own["dynamic"].Items()
	if !ok || !r.enter(depth) {
		return []node{{}}
	}
	// The path ends here, or lacks only a final slash.
	steps := slices.Concat(werkzeugRules(state, "", false), werkzeugRules(static[""], "", false))
	for _, segment := range slices.Sorted(maps.Keys(static)) {
		steps = append(steps, node{literal: "/" + segment}.branch(r.werkzeugState(static[segment], depth+1)))
	}
	for _, transition := range dynamic {
		pair, _ := transition.Items()
		if len(pair) != 2 {
			return append(steps, node{})
		}
		content, ok := pair[0].Attr("content").Str()
		n := node{literal: "/", pattern: pattern("^" + content), segment: true}
		if pair[0].Attr("final").True() {
			n = matching(pattern("^/" + content))
		}
		if !ok {
			return append(steps, node{})
		}
		steps = append(steps, n.branch(r.werkzeugState(pair[1], depth+1)))
	}
	return append(steps, werkzeugRules(state, "/", true)...)
}

// werkzeugRules returns the rules of a state, for a path of which rest is left. lenient leaves out those that are strict
// about slashes.
func werkzeugRules(state pyheap.Object, rest string, lenient bool) (steps []node) {
	rules, _ := state.Attr("rules").Items()
	for _, rule := range rules {
		own := rule.Vars()
		if own["websocket"].True() || lenient && own["strict_slashes"].True() {
			continue
		}
		n := node{literal: rest, last: true, methods: methods(own["methods"])}
		if text, ok := own["rule"].Str(); ok {
			n.route = []byte(text)
		}
		steps = append(steps, n)
	}
	return steps
}

// dispatched returns steps for the prefixes that a DispatcherMiddleware keeps from the router. Only a plain function, such
// as Prometheus's, is known not to be the router itself.
func dispatched(o pyheap.Object) (steps []node, err error) {
	mounts := o.Attr("mounts").Dict()
	for _, prefix := range slices.Sorted(maps.Keys(mounts)) {
		if mounts[prefix].Type() != "function" {
			return nil, errors.New("a DispatcherMiddleware mounts an application at a prefix")
		}
		steps = append(steps, node{literal: prefix, last: true}.branch([]node{{}}), node{literal: prefix + "/"}.branch([]node{{}}))
	}
	return steps, nil
}
