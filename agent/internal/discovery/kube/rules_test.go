package kube

import (
	"encoding/json"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/agent/internal/discovery/container"
	"github.com/underspan/underspan/agent/internal/sampling"
	"github.com/underspan/underspan/internal/kubetest"
)

func trimmed(t testing.TB, p kubetest.Pod) *pod {
	var a apiPod
	agenttest.Must(t, json.Unmarshal(kubetest.JSON(p, 1), &a))
	return a.trim().value
}

func TestRules(t *testing.T) {
	pods := []kubetest.Pod{
		{Namespace: "shop", Name: "web", Labels: pairs{"tier": "web"}},
		{Namespace: "shop", Name: "canary", Labels: pairs{"tier": "web", "canary": ""}, Annotations: pairs{"trace": "no"}},
		{Namespace: "team-a", Name: "api", Labels: pairs{"tier": "api"}, Annotations: pairs{"trace": "yes"}},
		{Namespace: "kube-system", Name: "dns", Annotations: pairs{"trace": "yes"}},
		{Namespace: "openshift-ingress", Name: "router"},
	}
	selecting := func(s ...Selector) Settings { return Settings{Select: s} }
	for i, c := range []struct {
		Settings
		want string
	}{
		{Settings{}, "web canary api"},
		{Settings{NoDefaultExclusions: true}, "web canary api dns router"},
		{selecting(Selector{Namespaces: []Namespace{"*"}}), "web canary api"},
		{selecting(Selector{Namespaces: []Namespace{"team-*", "kube-*", "openshift-ingress"}}), "api router"},
		{selecting(Selector{Labels: "tier in (web, api), !canary"}), "web api"},
		{selecting(Selector{Namespaces: []Namespace{"shop"}, Labels: "tier=api"}), ""},
		{selecting(Selector{Annotations: pairs{"trace": "yes"}}, Selector{Labels: "canary"}), "canary api"},
		{Settings{Exclude: []Exclusion{{Annotations: pairs{"trace": "*"}}}}, "web"},
		{Settings{Exclude: []Exclusion{{Namespaces: []Namespace{"shop"}, Labels: "!canary"}}}, "canary api"},
		{Settings{Select: []Selector{{Labels: "tier=web"}}, Exclude: []Exclusion{{Annotations: pairs{"trace": "no"}}}}, "web"},
	} {
		var got []string
		for _, p := range pods {
			if newRules(c.Settings).choose(trimmed(t, p)) != nil {
				got = append(got, p.Name)
			}
		}
		if strings.Join(got, " ") != c.want {
			t.Errorf("case %d selects %q, want %q", i, got, c.want)
		}
	}
}

func TestTheFirstEntryGivesTheSampler(t *testing.T) {
	canary, web := kubetest.Pod{Namespace: "shop", Name: "canary", Labels: pairs{"canary": ""}}, shop("web")
	r := newRig(t, canary, web).start(Settings{Select: []Selector{{Labels: "canary"}, {Sampling: sampling.Override{TargetRate: 5}}}})
	if a, b := r.place(canary).Sampler(), r.place(web).Sampler(); a != nil || b == nil || b.TargetRate != 5 {
		t.Errorf("the samplers are %+v and %+v", a, b)
	}
}

func TestWhatIsLeftOutByDefault(t *testing.T) {
	r := newRig(t, shop("web"), agent).start(Settings{})
	for _, off := range []bool{false, true} {
		r.Configure(Settings{NoDefaultExclusions: off})
		web, monitor := r.place(shop("web")), r.Place(container.Location{PodUID: shop("web").UID()}, Placement{})
		if !web.Admits("nginx") || web.Admits("pause") || monitor.Open() {
			t.Errorf("traced are the program: %v, the sandbox: %v, the monitor: %v", web.Admits("nginx"), web.Admits("pause"), monitor.Open())
		}
		if web.Admits("otelcol-contrib") != off || web.Admits("underspan") != off || r.place(agent).Open() != off {
			t.Errorf("with no_default_exclusions %v, collectors or agents are treated otherwise", off)
		}
	}
}

func TestKnowingLessNeverSelectsMore(t *testing.T) {
	random := rand.New(rand.NewPCG(8, 1))
	pick := func(from ...string) string { return from[random.IntN(len(from))] }
	some := func() pairs { return []pairs{nil, {"a": "1"}, {"a": "2"}, {"a": "*", "b": "1"}}[random.IntN(4)] }
	condition := func() (e Exclusion) {
		if n := pick("", "shop", "s*", "*", "kube-system"); n != "" {
			e.Namespaces = []Namespace{Namespace(n)}
		}
		e.Labels, e.Annotations = Labels(pick("", "", "", "a", "!a", "a=1", "a!=1,b")), []pairs{nil, some()}[random.IntN(2)]
		return e
	}
	var pods []*pod
	for range 50 {
		pods = append(pods, trimmed(t, kubetest.Pod{Namespace: pick("shop", "stock", "kube-system"), Labels: some(), Annotations: some()}))
	}
	var sketchesChosen int
	for range 500 {
		s := Settings{NoDefaultExclusions: random.IntN(2) == 0}
		for range random.IntN(3) {
			e := condition()
			s.Select = append(s.Select, Selector{Namespaces: e.Namespaces, Labels: e.Labels, Annotations: e.Annotations})
		}
		for range random.IntN(3) {
			s.Exclude = append(s.Exclude, condition())
		}
		r := newRules(s)
		for _, p := range pods {
			full, sketch, blind := r.choose(p) != nil, r.choose(&pod{namespace: p.namespace, sketchy: true}) != nil, r.choose(nil) != nil
			if blind && !sketch || sketch && !full {
				t.Fatalf("%+v selects %+v: unknown %v, by name %v, known %v", s, p, blind, sketch, full)
			}
			if sketch {
				sketchesChosen++
			}
		}
	}
	if sketchesChosen == 0 {
		t.Error("no pod was selected by its name alone")
	}
}
