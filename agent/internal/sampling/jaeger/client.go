// Package jaeger asks a server that speaks Jaeger's remote sampling API, by gRPC or HTTP, for strategies.
package jaeger

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

const (
	timeout   = 10 * time.Second
	maxAnswer = 1 << 20
	method    = "/jaeger.api_v2.SamplingManager/GetSamplingStrategy"
)

// httpPaths are those of the ports on which Jaeger serves strategies by HTTP.
var httpPaths = map[string]string{"5778": "/sampling", "14268": "/api/sampling"}

// Endpoint is where a server is. One with a path is asked by HTTP, and one without by gRPC.
type Endpoint struct{ url url.URL }

// UnmarshalText implements encoding.TextUnmarshaler. Its error does not repeat the text.
func (e *Endpoint) UnmarshalText(text []byte) error {
	address := string(text)
	if !strings.Contains(address, "://") {
		address = "http://" + address
	}
	u, err := url.Parse(address)
	if err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" {
		return errors.New("is not an endpoint; give http://HOST:5778/sampling for HTTP, or http://HOST:PORT for gRPC")
	}
	if u.Path = strings.TrimRight(u.Path, "/"); u.Path == "" {
		u.Path = httpPaths[u.Port()]
	}
	if u.Path == "" && u.Port() == "" {
		u.Host = net.JoinHostPort(u.Hostname(), map[string]string{"http": "80", "https": "443"}[u.Scheme])
	}
	e.url = *u
	return nil
}

// String leaves out what may be secret.
func (e Endpoint) String() string {
	return (&url.URL{Scheme: e.url.Scheme, Host: e.url.Host, Path: e.url.Path}).String()
}

// Client asks one server. It belongs to one goroutine.
type Client struct {
	endpoint Endpoint
	http     http.Client
	// conn is made for the first call by gRPC.
	conn *grpc.ClientConn
}

// NewClient returns a Client that has not connected yet.
func NewClient(endpoint Endpoint) *Client {
	return &Client{endpoint: endpoint, http: http.Client{
		Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, IdleConnTimeout: time.Minute},
	}}
}

// ErrUnreachable is among the errors of a Fetch that got no answer.
var ErrUnreachable = errors.New("no answer")

// Fetch returns a service's strategy.
func (c *Client) Fetch(ctx context.Context, service string) (*Strategy, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if c.endpoint.url.Path == "" {
		return c.call(ctx, service)
	}
	return c.get(ctx, service)
}

func (c *Client) get(ctx context.Context, service string) (*Strategy, error) {
	u := c.endpoint.url
	query := u.Query()
	query.Set("service", service)
	u.RawQuery = query.Encode()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, u.String(), nil)
	if err != nil {
		return nil, errors.Unwrap(err) // without the URL
	}
	response, err := c.http.Do(request)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnreachable, errors.Unwrap(err))
	}
	defer func() { _ = response.Body.Close() }()
	data, err := io.ReadAll(io.LimitReader(response.Body, maxAnswer+1))
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrUnreachable, err)
	case response.StatusCode != http.StatusOK:
		return nil, fmt.Errorf("the answer is HTTP %d", response.StatusCode)
	case len(data) > maxAnswer:
		return nil, errors.New("the answer is larger than 1 MiB")
	}
	return parseJSON(data)
}

func (c *Client) call(ctx context.Context, service string) (_ *Strategy, err error) {
	if c.conn == nil {
		security := insecure.NewCredentials()
		if c.endpoint.url.Scheme == "https" {
			security = credentials.NewTLS(nil)
		}
		c.conn, err = grpc.NewClient("passthrough:///"+c.endpoint.url.Host, grpc.WithTransportCredentials(security))
		if err != nil {
			return nil, err
		}
	}
	// The request has the encoding of a StringValue, and an Empty keeps all that it is given.
	var answer emptypb.Empty
	err = c.conn.Invoke(ctx, method, wrapperspb.String(service), &answer, grpc.MaxCallRecvMsgSize(maxAnswer))
	if code := status.Code(err); code == codes.Unavailable || code == codes.DeadlineExceeded {
		c.Close() // Otherwise gRPC's own pauses between attempts would add to the caller's.
		return nil, fmt.Errorf("%w by gRPC (for HTTP, give the endpoint a path): %s", ErrUnreachable, status.Convert(err).Message())
	} else if err != nil {
		return nil, err
	}
	return parseProto(answer.ProtoReflect().GetUnknown())
}

// Close drops the connections. A later Fetch makes new ones.
func (c *Client) Close() {
	c.http.CloseIdleConnections()
	if c.conn != nil {
		_ = c.conn.Close() // It fails only the second time.
		c.conn = nil
	}
}
