package kube

import (
	"fmt"
	"log/slog"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/util/wait"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/agent/internal/discovery/container"
	"github.com/underspan/underspan/internal/kubetest"
	"github.com/underspan/underspan/internal/testenv"
)

type rig struct {
	*Cluster
	t      testing.TB
	api    *kubetest.Server
	logged agenttest.Buffer
}

func newRig(t testing.TB, objects ...kubetest.Object) *rig {
	r := &rig{t: t, api: kubetest.New(t)}
	r.api.Put(objects...)
	return r
}

// start returns once the API server has been tried.
func (r *rig) start(s Settings) *rig {
	if s.PodLogs == "" {
		s.PodLogs = r.t.TempDir()
	}
	var err error
	r.Cluster, err = New(Options{
		Node: kubetest.Node, Kubeconfig: r.api.Kubeconfig, Peers: true, Settings: s, OwnContainer: agent.ContainerID("app"),
		Version: "test", Log: slog.New(slog.NewTextHandler(&r.logged, nil)),
	})
	agenttest.Must(r.t, err)
	r.backoff = wait.Backoff{Duration: 10 * time.Millisecond}
	done := make(chan struct{})
	go func() {
		defer close(done)
		r.Run(r.t.Context())
	}()
	r.t.Cleanup(func() { <-done })
	<-r.podFeed.tried
	<-r.serviceFeed.tried
	return r
}

var agent = kubetest.Pod{Namespace: "monitoring", Name: "underspan-x"}

func shop(name string) kubetest.Pod { return kubetest.Pod{Namespace: "shop", Name: name} }

func location(p kubetest.Pod, name string) container.Location {
	return container.Location{PodUID: p.UID(), ID: p.ContainerID(name)}
}

func (r *rig) place(p kubetest.Pod) Placement { return r.Place(location(p, "app"), Placement{}) }

// awaitPods waits until these, and no others, are known to be live.
func (r *rig) awaitPods(pods ...kubetest.Pod) {
	r.t.Helper()
	agenttest.Eventually(r.t, fmt.Sprint("the pods ", pods), func() bool {
		r.pods.mu.RLock()
		defer r.pods.mu.RUnlock()
		return len(r.pods.live) == len(pods) && !slices.ContainsFunc(pods, func(p kubetest.Pod) bool { return r.pods.live[p.UID()] == nil })
	})
}

// put returns once the cluster has heard of the change.
func (r *rig) put(p kubetest.Pod) {
	r.t.Helper()
	version := r.Version()
	r.api.Put(p)
	agenttest.Eventually(r.t, "a change of "+p.Name, func() bool { return r.Version() != version })
}

func (r *rig) awaitProblem(part string) {
	r.t.Helper()
	agenttest.Eventually(r.t, fmt.Sprintf("the problem %q", part), func() bool {
		got := r.Status().Watches[0].Error
		return strings.Contains(got, part) && (got == "") == (part == "")
	})
}

func TestOnlyTheNodesRunningPodsAreWatched(t *testing.T) {
	here, later, elsewhere := shop("here"), shop("later"), kubetest.Pod{Namespace: "shop", Name: "elsewhere", Node: "node-2"}
	r := newRig(t, here, elsewhere, kubetest.Pod{Namespace: "shop", Name: "done", Phase: "Succeeded"}).start(Settings{})
	r.awaitPods(here)
	here.Phase = "Failed"
	r.api.Put(elsewhere, later, here)
	r.awaitPods(later)

	if lists, watches := r.api.Count("pods"); lists != 1 || watches != 1 {
		t.Errorf("pods took %d lists and %d watches", lists, watches)
	}
	for _, u := range r.api.Requests() {
		if q := u.Query(); q.Get("watch") == "" && q.Get("resourceVersion") != "0" {
			t.Errorf("%s is not answered from the API server's cache", u)
		}
	}
	if r.logged.String() != "" {
		t.Errorf("logged %s", r.logged.String())
	}
}

func TestAChangeToOtherFieldsWakesNobody(t *testing.T) {
	pending, other := shop("a"), shop("b")
	pending.Phase = "Pending"
	r := newRig(t, pending).start(Settings{})
	version := r.Version()
	r.api.Put(shop("a"), other)
	r.awaitPods(pending, other)
	if got := r.Version() - version; got != 1 {
		t.Errorf("one new pod made %d changes", got)
	}
}

func TestAWatchThatEndsGoesOnWithoutAList(t *testing.T) {
	r := newRig(t).start(Settings{})
	r.put(shop("a"))
	r.api.EndWatches()
	agenttest.Eventually(t, "a second watch", func() bool {
		_, watches := r.api.Count("pods")
		return watches == 2
	})
	r.put(shop("b"))
	r.awaitPods(shop("a"), shop("b"))
	if lists, _ := r.api.Count("pods"); lists != 1 || r.podFeed.failures.Load() != 0 {
		t.Errorf("there were %d lists and %d failures", lists, r.podFeed.failures.Load())
	}
}

func TestWhatWasMissedIsMadeUpFor(t *testing.T) {
	for name, c := range map[string]struct {
		end     func(*kubetest.Server)
		failure bool
		lists   int
	}{
		"broken":  {func(s *kubetest.Server) { s.Break(); s.Stall(false) }, true, 1},
		"expired": {(*kubetest.Server).Expire, false, 2},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, shop("stays")).start(Settings{})
			r.put(shop("goes"))
			r.api.Stall(true)
			r.api.Delete(shop("goes"))
			r.api.Put(shop("comes"))
			c.end(r.api)
			r.awaitPods(shop("stays"), shop("comes"))
			r.put(shop("later"))
			r.awaitProblem("")
			if lists, _ := r.api.Count("pods"); lists != c.lists || (r.podFeed.failures.Load() > 0) != c.failure {
				t.Errorf("there were %d lists and %d failures", lists, r.podFeed.failures.Load())
			}
			if got := r.place(shop("goes")).Pod(); got != "shop/goes" {
				t.Errorf("the deleted pod is %q", got)
			}
		})
	}
}

func TestAnOutageIsToldOnceAndForgetsNothing(t *testing.T) {
	r := newRig(t).start(Settings{})
	r.put(shop("a"))
	r.api.Down()
	r.awaitProblem("connection refused")
	agenttest.Eventually(t, "more tries", func() bool { return r.podFeed.failures.Load() > 3 })
	agenttest.Contains(t, r.Status().Watches[0].String(), "pods: 1, NOT WATCHED since")
	if !r.place(shop("a")).Open() || r.Losses().Faults["kubernetes_api_failed"] == 0 {
		t.Errorf("the pod is %+v, and the faults are %v", r.place(shop("a")), r.Losses().Faults)
	}
	r.api.Put(shop("b"))
	r.api.Up()
	r.awaitPods(shop("a"), shop("b"))
	r.awaitProblem("")
	if got := strings.Count(r.logged.String(), "resource=pods"); got != 2 {
		t.Errorf("want a warning and an all-clear, got\n%s", r.logged.String())
	}
}

func TestBadAnswersAreNamedAndOutlasted(t *testing.T) {
	body := func(text string) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, text) }
	}
	for want, handler := range map[string]http.HandlerFunc{
		"let the agent's service account list and watch pods": kubetest.Refusal(http.StatusForbidden, "pods is forbidden"),
		"slow down":            kubetest.Refusal(http.StatusTooManyRequests, "slow down"),
		"302 Found":            http.RedirectHandler("/elsewhere", http.StatusFound).ServeHTTP,
		"invalid character":    body("<html>"),
		"no Kubernetes list":   body("{}"),
		"read the list":        body(`{"metadata":{"resourceVersion":"1"},"items":[{"metadata":{}}`),
		"is larger than 8 MiB": body(`{"items":[{"x":"` + strings.Repeat("x", maxObject)),
	} {
		t.Run(want, func(t *testing.T) {
			r := newRig(t, shop("a"))
			r.api.Override(handler)
			r.start(Settings{}).awaitProblem(want)
			r.awaitPods()
			r.api.Override(nil)
			r.awaitPods(shop("a"))
			r.awaitProblem("")
		})
	}
}

// The script has an answer for each request for pods, and the version that the request must ask for.
func TestWhereAFeedGoesOnFrom(t *testing.T) {
	type step struct {
		request string
		code    int
		body    string
	}
	list := func(version string) string { return `{"metadata":{"resourceVersion":"` + version + `"},"items":null}` }
	event := func(kind, object string) string { return `{"type":"` + kind + `","object":` + object + "}\n" }
	script := []step{
		{"list 0", 200, list("5")},
		{"watch 5", 200, event(added, `{"metadata":{"uid":"a","resourceVersion":"6"}}`)},
		{"watch 6", 200, event(bookmark, `{"metadata":{"resourceVersion":"7"}}`)},
		{"watch 7", 429, ""},
		{"watch 7", 200, event(added, `{"metadata":7}`)},
		{"list 7", 503, ""},
		{"list 7", 200, list("8")},
		{"watch 8", 410, ""},
		{"list 8", 410, ""},
		{"list ", 200, list("9")},
		{"watch 9", 200, event(failed, `{"code":504}`)},
		{"list 9", 504, ""},
		{"list ", 200, list("2")},
		{"watch 2", 200, ""},
	}
	steps := make(chan step, len(script))
	for _, s := range script {
		steps <- s
	}
	r := newRig(t)
	r.api.Override(func(w http.ResponseWriter, request *http.Request) {
		if !strings.HasSuffix(request.URL.Path, "/pods") || len(steps) == 0 {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		s, q := <-steps, request.URL.Query()
		if got := map[string]string{"": "list ", "true": "watch "}[q.Get("watch")] + q.Get("resourceVersion"); got != s.request {
			t.Errorf("step %d: got %q, want %q", len(script)-len(steps), got, s.request)
		}
		w.WriteHeader(s.code)
		fmt.Fprint(w, s.body)
	})
	r.start(Settings{})
	agenttest.Eventually(t, "the end of the script", func() bool { return len(steps) == 0 })
}

func TestPausesGrowToTheirBound(t *testing.T) {
	pauses := defaultBackoff
	for i := range 100 {
		if pause := pauses.Step(); pause > time.Minute || i == 0 && pause > 2*time.Second || i > 6 && pause < 30*time.Second {
			t.Errorf("pause %d is %v", i, pause)
		}
	}
}

func TestPodsAreBounded(t *testing.T) {
	s := newPods(func() {})
	for i := range maxPods + 5 {
		s.put(entry[*pod]{key: fmt.Sprint(i), value: &pod{}})
	}
	if s.len() != maxPods || s.full.Load() != 5 {
		t.Errorf("%d pods are held, and %d were refused", s.len(), s.full.Load())
	}
	if s.replace(nil); s.len() != 0 || len(s.dead) != maxDead {
		t.Errorf("%d live pods are left, and %d dead", s.len(), len(s.dead))
	}
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

// The agent as a whole is held to the same by TestKubernetesChurn in test/e2e.
func TestChurnLeavesTheHeapFlat(t *testing.T) {
	const batch = 100
	total := 1000
	if testenv.Slow {
		total = 10_000
	}
	r := newRig(t).start(Settings{})
	churn := func(from, to int) int64 {
		for ; from < to; from += batch {
			var pods []kubetest.Pod
			for i := range batch {
				pods = append(pods, shop(fmt.Sprint("web-", from+i)))
				r.api.Put(pods[i])
			}
			r.awaitPods(pods...)
			for _, p := range pods {
				r.api.Delete(p)
			}
		}
		r.awaitPods()
		r.api.Expire() // The server's history is in this heap too.
		r.put(shop("marker"))
		r.api.Delete(shop("marker"))
		return liveHeap()
	}
	before := churn(0, 3*batch)
	grown := churn(3*batch, total) - before
	if t.Logf("the heap grew by %d bytes", grown); grown > 256<<10 {
		t.Errorf("%d pods left %d bytes behind", total, grown)
	}
}
