// Package kube knows the pods of one node and the Services of its cluster. It says which pods may be traced, and
// describes them.
package kube

import (
	"context"
	"fmt"
	"log/slog"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-logr/logr"
	"k8s.io/apimachinery/pkg/util/wait"
	"k8s.io/klog/v2"

	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/internal/span"
)

// startWait is how long a silent API server can hold up the start.
const startWait = 5 * time.Second

// Options configures a Cluster.
type Options struct {
	// Node must be a valid name.
	Node string
	// Kubeconfig is "" for the pod's own service account.
	Kubeconfig string
	// Peers asks for the Services.
	Peers    bool
	Settings Settings
	// OwnContainer is the ID of the agent's, or "".
	OwnContainer string
	Getenv       func(string) string
	Version      string
	Log          *slog.Logger
}

// Cluster is what the agent knows of Kubernetes. Any goroutine may call its methods.
type Cluster struct {
	node, server, ownContainer string
	rules                      atomic.Pointer[rules]
	backoff                    wait.Backoff

	pods     *pods
	podFeed  *feed[*pod]
	services *services
	// serviceFeed is nil if peers are not named.
	serviceFeed *feed[*service]

	version atomic.Uint64
	changes chan struct{}
}

// silence keeps client-go from writing to standard error in a format of its own. The feeds log what goes wrong.
var silence = sync.OnceFunc(func() { klog.SetLogger(logr.Discard()) })

// New checks the credentials' files, and sends nothing.
func New(o Options) (*Cluster, error) {
	silence()
	client, err := newClient(o)
	if err != nil {
		return nil, err
	}
	c := &Cluster{
		node: o.Node, server: client.server.Host, ownContainer: o.OwnContainer, backoff: defaultBackoff,
		services: newServices(), changes: make(chan struct{}, 1),
	}
	c.rules.Store(newRules(o.Settings))
	c.pods = newPods(c.change)
	running := "spec.nodeName=" + o.Node + ",status.phase!=Succeeded,status.phase!=Failed"
	c.podFeed = newFeed(client, "pods", running, func() trimmer[*pod] { return new(apiPod) }, c.pods, o.Log)
	if o.Peers {
		c.serviceFeed = newFeed(client, "services", "", func() trimmer[*service] { return new(apiService) }, c.services, o.Log)
	}
	return c, nil
}

// Run watches the API server until ctx ends.
func (c *Cluster) Run(ctx context.Context) {
	var feeds sync.WaitGroup
	feeds.Go(func() { c.podFeed.run(ctx, c.backoff) })
	if c.serviceFeed != nil {
		feeds.Go(func() { c.serviceFeed.run(ctx, c.backoff) })
	}
	feeds.Wait()
}

// Await returns once the API server's first answers are in, or it is not worth waiting for them.
func (c *Cluster) Await(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, startWait)
	defer cancel()
	await := func(tried <-chan struct{}) {
		select {
		case <-tried:
		case <-ctx.Done():
		}
	}
	await(c.podFeed.tried)
	if c.serviceFeed != nil {
		await(c.serviceFeed.tried)
	}
}

// Configure replaces the settings, which must be valid.
func (c *Cluster) Configure(s Settings) {
	if next := newRules(s); !reflect.DeepEqual(next.Settings, c.rules.Load().Settings) {
		c.rules.Store(next)
		c.change()
	}
}

func (c *Cluster) change() {
	c.version.Add(1)
	select {
	case c.changes <- struct{}{}:
	default:
	}
}

// Changes has a value for its one receiver when Place may have new answers.
func (c *Cluster) Changes() <-chan struct{} { return c.changes }

// Version grows when Place may have new answers. The cluster may be nil.
func (c *Cluster) Version() uint64 {
	if c == nil {
		return 0
	}
	return c.version.Load()
}

// NamePeer adds to a call the Service that it went to, if there is one.
func (c *Cluster) NamePeer(s *span.Span) { c.services.namePeer(s) }

// Status is the state of a Cluster.
type Status struct {
	Node    string  `json:"node"`
	Server  string  `json:"server"`
	Watches []Watch `json:"watches"`
}

// Watch is the state of one resource.
type Watch struct {
	Resource string `json:"resource"`
	Objects  int    `json:"objects"`
	// Error says why the objects have not been kept current Since that time, if so.
	Error string    `json:"error,omitempty"`
	Since time.Time `json:"since,omitzero"`
}

func (w Watch) String() string {
	text := fmt.Sprintf("%s: %d", w.Resource, w.Objects)
	if w.Error != "" {
		text += fmt.Sprintf(", NOT WATCHED since %s, and tracing goes on with what is known: %s", w.Since.Format(time.RFC3339), w.Error)
	}
	return text
}

// Status says how the watches are doing. It returns nil for a nil cluster.
func (c *Cluster) Status() *Status {
	if c == nil {
		return nil
	}
	s := &Status{Node: c.node, Server: c.server, Watches: []Watch{c.podFeed.status()}}
	if c.serviceFeed != nil {
		s.Watches = append(s.Watches, c.serviceFeed.status())
	}
	return s
}

// Losses returns the cluster's faults. It may be nil.
func (c *Cluster) Losses() report.Losses {
	var failures, full uint64
	if c != nil {
		failures, full = c.podFeed.failures.Load(), c.pods.full.Load()+c.services.full.Load()
	}
	if c != nil && c.serviceFeed != nil {
		failures += c.serviceFeed.failures.Load()
	}
	return report.Losses{Faults: map[string]uint64{"kubernetes_api_failed": failures, "kubernetes_table_full": full}}
}
