package kube

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"

	"k8s.io/client-go/transport"
)

const serviceAccount = "/var/run/secrets/kubernetes.io/serviceaccount/"

// client reads the core API group. Of client-go it takes only the transport, which does TLS and HTTP/2's health
// checks and follows rotated credentials. Linking the reflector adds 3.5 MB to every agent's resident memory, in a cluster or not.
type client struct {
	server    *url.URL
	transport http.RoundTripper
}

// newClient sends nothing. It has none of kubectl's fallbacks, which could lead to another cluster than the node's.
func newClient(o Options) (*client, error) {
	open := func(server *url.URL, config transport.Config) (*client, error) {
		config.UserAgent = "underspan/" + o.Version
		rt, err := transport.New(&config)
		return &client{server, rt}, err
	}
	if o.Kubeconfig != "" {
		server, config, err := readKubeconfig(o.Kubeconfig)
		var c *client
		if err == nil {
			c, err = open(server, config)
		}
		if err != nil {
			return nil, fmt.Errorf("--kubeconfig %s: %w", o.Kubeconfig, err)
		}
		return c, nil
	}

	host, port := o.Getenv("KUBERNETES_SERVICE_HOST"), o.Getenv("KUBERNETES_SERVICE_PORT")
	if host == "" || port == "" {
		return nil, errors.New("--kube-node: KUBERNETES_SERVICE_HOST and KUBERNETES_SERVICE_PORT are not set; " +
			"run the agent in a pod, or give --kubeconfig FILE")
	}
	c, err := open(&url.URL{Scheme: "https", Host: net.JoinHostPort(host, port)},
		transport.Config{BearerTokenFile: serviceAccount + "token", TLS: transport.TLSConfig{CAFile: serviceAccount + "ca.crt"}})
	if err != nil {
		return nil, fmt.Errorf("--kube-node: %w; set automountServiceAccountToken: true in the agent's pod", err)
	}
	return c, nil
}

// get follows no redirect, as the credentials would go along.
func (c *client) get(ctx context.Context, resource string, query url.Values) (io.ReadCloser, error) {
	target := c.server.JoinPath("api/v1", resource)
	target.RawQuery = query.Encode()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, target.String(), nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Accept", "application/json")
	response, err := c.transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	if response.StatusCode == http.StatusOK {
		return response.Body, nil
	}
	defer response.Body.Close()
	r := &refusal{}
	_ = json.NewDecoder(io.LimitReader(response.Body, 64<<10)).Decode(r) // A proxy's answer is no Status.
	r.Code = response.StatusCode
	return nil, r
}

// refusal is the API's Status.
type refusal struct {
	Code    int
	Message string
}

func (r *refusal) Error() string {
	return fmt.Sprintf("the API server answered %d %s: %.300q", r.Code, http.StatusText(r.Code), r.Message)
}

// codeOf returns 0 for an error that is no refusal.
func codeOf(err error) int {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r.Code
	}
	return 0
}
