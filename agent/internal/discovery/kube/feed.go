package kube

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"k8s.io/apimachinery/pkg/util/wait"
)

const (
	// patience is how long a list may take, and how long a watch may outlast the time that it asked for.
	patience = time.Minute
	// maxListed bounds the items of a list while it is read.
	maxListed = 100_000
	// A watch asks to last for between one and two times minWatch, so that those of many agents end apart.
	minWatch = 5 * time.Minute
	// After a watch that has lasted steady, the pauses start again from the shortest.
	steady = 2 * time.Minute
	// anyVersion has a list answered from the API server's cache, however old that is.
	anyVersion = "0"
)

// defaultBackoff gives the pauses between tries.
var defaultBackoff = wait.Backoff{Duration: 800 * time.Millisecond, Factor: 2, Jitter: 1, Cap: 30 * time.Second, Steps: math.MaxInt32}

// store is where a feed keeps its objects.
type store[T any] interface {
	put(entry[T])
	remove(entry[T])
	replace([]entry[T])
	len() int
}

// feed keeps a store in step with one resource of the API server.
type feed[T any] struct {
	client           *client
	resource, fields string
	blank            func() trimmer[T]
	store            store[T]
	log              *slog.Logger

	// version is the last that was seen, and listed says that a watch can go on from it. Both belong to run.
	version string
	listed  bool

	// tried is closed once the first list has been stored, or has failed.
	tried     chan struct{}
	triedOnce sync.Once
	failures  atomic.Uint64

	mu sync.Mutex
	// problem is why the store may be out of date, and since is when it began to be.
	problem error
	since   time.Time
}

func newFeed[T any](client *client, resource, fields string, blank func() trimmer[T], s store[T], log *slog.Logger) *feed[T] {
	return &feed[T]{
		client: client, resource: resource, fields: fields, blank: blank, store: s, log: log,
		version: anyVersion, tried: make(chan struct{}), problem: errNoAnswer, since: time.Now(),
	}
}

var errNoAnswer = errors.New("the API server has not answered yet")

// run lists, watches, and lists again only if a watch cannot go on, until ctx ends.
func (f *feed[T]) run(ctx context.Context, backoff wait.Backoff) {
	for pauses := backoff; ; {
		began := time.Now()
		err := f.follow(ctx)
		if ctx.Err() != nil {
			return
		}
		// A version that has expired is no failure.
		if err != nil && codeOf(err) != http.StatusGone {
			f.fail(err)
		}
		if time.Since(began) >= steady {
			if pauses = backoff; err == nil {
				continue
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pauses.Step()):
		}
	}
}

// follow returns nil if the API server ends the watch in good order.
func (f *feed[T]) follow(ctx context.Context) error {
	if !f.listed {
		err := f.list(ctx)
		if isUnusableVersion(err) {
			f.version = "" // the newest
		}
		if err != nil {
			return err
		}
	}
	err := f.watch(ctx)
	f.listed = f.listed && !isUnusableVersion(err)
	return err
}

// isUnusableVersion reports whether the version asked for has expired, or is ahead of the server's.
func isUnusableVersion(err error) bool {
	return codeOf(err) == http.StatusGone || codeOf(err) == http.StatusGatewayTimeout
}

func (f *feed[T]) get(ctx context.Context, query url.Values) (io.ReadCloser, error) {
	query.Set("resourceVersion", f.version)
	query.Set("fieldSelector", f.fields)
	return f.client.get(ctx, f.resource, query)
}

// list asks for nothing older than what has been seen, and for no pages, so that the server's cache can answer.
func (f *feed[T]) list(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	body, err := f.get(ctx, url.Values{})
	if err != nil {
		return err
	}
	defer body.Close()
	all, version, err := newDecoder(body, f.blank).list(maxListed)
	if err != nil {
		return fmt.Errorf("read the list: %w", err)
	}
	f.store.replace(all)
	f.version, f.listed = version, true
	f.triedOnce.Do(func() { close(f.tried) })
	return nil
}

func (f *feed[T]) watch(ctx context.Context) error {
	lasts := minWatch + rand.N(minWatch)
	ctx, cancel := context.WithTimeout(ctx, lasts+patience)
	defer cancel()
	body, err := f.get(ctx, url.Values{"watch": {"true"}, "allowWatchBookmarks": {"true"}, "timeoutSeconds": {strconv.Itoa(int(lasts.Seconds()))}})
	if err != nil {
		return err
	}
	defer body.Close()
	f.recover()
	for d := newDecoder(body, f.blank); ; {
		kind, object, err := d.event()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			// A watch from the same version would meet the same event.
			f.listed = d.broken
			return fmt.Errorf("the watch broke off: %w", err)
		case kind == deleted:
			f.store.remove(object)
		case kind != bookmark:
			f.store.put(object)
		}
		f.version = cmp.Or(object.version, f.version)
	}
}

func (f *feed[T]) fail(problem error) {
	if codeOf(problem) == http.StatusForbidden {
		problem = fmt.Errorf("%w; let the agent's service account list and watch %s", problem, f.resource)
	}
	f.failures.Add(1)
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.problem == nil {
		f.since = time.Now()
	}
	if f.problem == nil || errors.Is(f.problem, errNoAnswer) {
		f.log.Warn("cannot watch the Kubernetes API; tracing goes on with what is known", "resource", f.resource, "error", problem)
	}
	f.problem = problem
	f.triedOnce.Do(func() { close(f.tried) })
}

func (f *feed[T]) recover() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.problem != nil && !errors.Is(f.problem, errNoAnswer) {
		f.log.Info("watching the Kubernetes API again", "resource", f.resource)
	}
	f.problem = nil
}

func (f *feed[T]) status() Watch {
	w := Watch{Resource: f.resource, Objects: f.store.len()}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.problem != nil {
		w.Error, w.Since = f.problem.Error(), f.since
	}
	return w
}
