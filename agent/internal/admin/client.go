package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/underspan/underspan/internal/traces"
)

const (
	maxAnswerSize = 256 << 20
	maxErrorSize  = 512
)

// ErrAddress is returned by a Client whose address is malformed.
var ErrAddress = errors.New("is not an address; give --addr HOST:PORT")

// Client asks a running agent. Its errors include their remedies, and may hold whatever the other end has sent.
type Client struct {
	// Addr is HOST:PORT or a URL.
	Addr  string
	Token string
}

// Status asks how the agent is doing.
func (c Client) Status(ctx context.Context) (*Status, error) {
	return ask(ctx, c, "/status", "status", func(s *Status) bool { return s.Version != "" })
}

// Overview asks for the requests of the last window.
func (c Client) Overview(ctx context.Context, window time.Duration) (*traces.Overview, error) {
	query := url.Values{"window": {window.String()}}
	return ask(ctx, c, "/api/services?"+query.Encode(), "services", func(o *traces.Overview) bool { return o.Services != nil })
}

// Search asks for the traces that match.
func (c Client) Search(ctx context.Context, q traces.Query) (*traces.Results, error) {
	return ask(ctx, c, "/api/traces?"+q.Values().Encode(), "traces", func(r *traces.Results) bool { return r.Traces != nil })
}

// Trace asks for one, by its whole ID.
func (c Client) Trace(ctx context.Context, id string) (*traces.Trace, error) {
	return ask(ctx, c, "/api/traces/"+url.PathEscape(id), "trace", func(t *traces.Trace) bool { return len(t.Spans) > 0 })
}

// Follow hands over the matching traces that end from now on, oldest first, until ctx ends or there is an error. A
// trace comes once it has had no new span for one interval, and again if it grows after that. The limit is that of
// each interval.
func (c Client) Follow(ctx context.Context, q traces.Query, interval time.Duration, found func(*traces.Results) error) error {
	first, err := c.Search(ctx, traces.Query{After: 1, Until: 1})
	if err != nil {
		return err
	}
	q.After, q.Until, q.Slowest = first.Cursor, first.Cursor, false
	for ticker := time.Tick(interval); ; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker:
		}
		asked := q
		if q.After == q.Until { // Nothing is due, and only the cursor is wanted.
			asked = traces.Query{After: 1, Until: 1}
		}
		results, err := c.Search(ctx, asked)
		if err != nil {
			return err
		}
		if q.After, q.Until = q.Until, results.Cursor; q.Until < q.After { // The agent has been restarted.
			q.After = 0
		}
		if slices.Reverse(results.Traces); len(results.Traces) > 0 {
			if err := found(results); err != nil {
				return err
			}
		}
	}
}

// ask gets a path's JSON, and takes it for another program's unless it is valid.
func ask[T any](ctx context.Context, c Client, path, what string, valid func(*T) bool) (*T, error) {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	base := strings.TrimSuffix(c.Addr, "/")
	if !strings.Contains(base, "://") {
		base = "http://" + base
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, base+path, nil)
	if err != nil || request.URL.Port() == "" && !strings.Contains(c.Addr, "://") {
		return nil, fmt.Errorf("%q %w", c.Addr, ErrAddress)
	}
	if c.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.Token)
	}
	if host := request.URL.Hostname(); host == "" || host == "0.0.0.0" || host == "::" { // as --listen may be written
		request.Host = "localhost"
	}
	client := http.Client{
		Transport:     &http.Transport{DisableKeepAlives: true}, // and no proxy
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Do(request)
	if urlErr, ok := errors.AsType[*url.Error](err); ok {
		err = urlErr.Err
	}
	if err != nil {
		return nil, fmt.Errorf("no agent answers at %s (%w); start one with underspan run, or give its --listen "+
			"address as --addr", c.Addr, err)
	}
	defer func() { _ = response.Body.Close() }()

	if response.StatusCode == http.StatusServiceUnavailable {
		return nil, fmt.Errorf("the agent at %s is starting; try again in a moment", c.Addr)
	}
	if response.StatusCode != http.StatusOK && response.Header.Get("Content-Security-Policy") == contentPolicy {
		why, _ := io.ReadAll(io.LimitReader(response.Body, maxErrorSize)) // A part is better than nothing.
		return nil, fmt.Errorf("the agent at %s says: %s", c.Addr, strings.TrimSpace(string(why)))
	}
	var answer T
	decoder := json.NewDecoder(io.LimitReader(response.Body, maxAnswerSize))
	decoder.UseNumber()
	if err := decoder.Decode(&answer); err != nil || response.StatusCode != http.StatusOK || !valid(&answer) {
		return nil, fmt.Errorf("what answers at %s (HTTP %d) gave no agent's %s; give the agent's --listen "+
			"address as --addr", c.Addr, response.StatusCode, what)
	}
	return &answer, nil
}
