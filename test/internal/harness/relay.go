package harness

import (
	"cmp"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// Scheme is a protocol that a Relay serves or calls.
type Scheme string

// The schemes. XH2C and XH2 are H2C and H2, which Go speaks with golang.org/x/net/http2 instead of net/http.
const (
	HTTP  Scheme = "http"
	HTTPS Scheme = "https"
	H2C   Scheme = "h2c"
	XH2C  Scheme = "xh2c"
	H2    Scheme = "h2"
	XH2   Scheme = "xh2"
	GRPC  Scheme = "grpc"
	GRPCS Scheme = "grpcs"
)

// TLS reports whether the scheme is encrypted.
func (s Scheme) TLS() bool { return s == HTTPS || s == H2 || s == XH2 || s == GRPCS }

// RPC reports whether the scheme is gRPC.
func (s Scheme) RPC() bool { return s == GRPC || s == GRPCS }

// Web returns the scheme that a URL has.
func (s Scheme) Web() Scheme {
	if s.TLS() {
		return HTTPS
	}
	return HTTP
}

// Server describes the server span of a Relay that was asked for path. In gRPC a status of 200 is OK.
func (s Scheme) Server(service, path string, status int) Want {
	if s.RPC() {
		return RPCServer(service, Unary, status%http.StatusOK)
	}
	return s.describe(Server(service, path, status))
}

// Client is Server for the other end.
func (s Scheme) Client(service, path string, status int) Want {
	if s.RPC() {
		return RPCClient(service, Unary, status%http.StatusOK)
	}
	return s.describe(Client(service, path, status))
}

func (s Scheme) describe(w Want) Want {
	w = w.With("url.scheme", string(s.Web()))
	if s == HTTP || s == HTTPS {
		return w.With("network.protocol.version", "1.1")
	}
	return w.With("network.protocol.version", "2")
}

// Target is where a Relay sends its calls. The zero value is nowhere.
type Target struct {
	Scheme Scheme
	Addr   string
}

// URL returns the URL of a path there.
func (t Target) URL(path string) string {
	return fmt.Sprintf("%s://%s%s", t.Scheme.Web(), t.Addr, path)
}

// Relay is a running relay, which package programs describes.
type Relay struct {
	*Process
	Serves, Calls Scheme

	// log is the file that has a line for each request, unless that is standard output.
	log string
}

// Target returns where it listens.
func (h *Relay) Target() Target { return Target{h.Serves, h.Addr} }

// Served returns the relay's own count of requests. Go, python and asyncio keep none.
func (h *Relay) Served(t *testing.T) int {
	t.Helper()
	if h.log == "" {
		return strings.Count(h.Stdout.String(), "served\n")
	}
	data, err := os.ReadFile(h.log)
	Check(t, err)
	return strings.Count(string(data), "served\n")
}

// Relay starts one, and waits until it listens. Its kind is go, node, grpcio, nginx, python, asyncio, or the path of
// a build of the Go relay. nginx overwrites its environment, so its name is always nginx.
func (p Place) Relay(t *testing.T, kind, name string, serves Scheme, next Target, env ...string) *Relay {
	t.Helper()
	relay := p.startRelay(t, kind, name, serves, next, env)
	relay.secure = serves == HTTPS
	return relay
}

func (p Place) startRelay(t *testing.T, kind, name string, serves Scheme, next Target, env []string) *Relay {
	t.Helper()
	relay, cert := &Relay{Serves: serves, Calls: next.Scheme}, Certificate(t)
	args, backend := []string{kind}, ""
	if next != (Target{}) {
		backend = fmt.Sprintf("%s://%s", next.Scheme, next.Addr)
	}
	switch kind {
	case "go":
		args = []string{Bin("relay")}
	case "node":
		args = []string{Tool(t, "node"), Bin("relay.mjs")}
	case "grpcio":
		if _, err := os.Stat("/usr/lib/python3/dist-packages/grpc"); err != nil {
			Missing(t, "python3-grpcio")
		}
		args = []string{Tool(t, Python), Bin("relay.py")}
	case "python":
		args = []string{Tool(t, Python), "-S", Bin("threaded.py")}
	case "asyncio":
		args = []string{Tool(t, Python), "-S", Bin("evented.py")}
	case "nginx":
		dir := t.TempDir()
		relay.log = filepath.Join(dir, "access.log")
		relay.Process = p.nginx(t, dir, map[Scheme]string{HTTPS: " ssl", H2C: " http2", GRPC: " http2", H2: " ssl http2"}[serves],
			"@BACKEND@", cmp.Or(next.Addr, p.FreeAddr(t)), "@CALLS@", string(next.Scheme.Web()), "@LOG@", relay.log+" count",
			"@IDENTITY@", fmt.Sprintf("ssl_certificate %s; ssl_certificate_key %[1]s;", cert))
		return relay
	}
	env = append(env, "SERVE="+string(serves), "BACKEND="+backend, "CERT="+cert)
	relay.Process = p.Start(t, Command{Name: name, Args: args, Env: env}).Ready(t)
	return relay
}

// Door is an untraced relay, through which a test calls a service that does not serve plain HTTP/1.
type Door struct{ relay *Relay }

// Door starts one in the place's network.
func (p Place) Door(t *testing.T, to Target) Door {
	t.Helper()
	return Door{p.Unfenced().Relay(t, "go", "door", HTTP, to)}
}

// Load is that of Process. The service receives each path and traceparent as given.
func (d Door) Load(t *testing.T, concurrency, n int, request func(i int) Request) []Call {
	t.Helper()
	calls := d.relay.Load(t, concurrency, n, func(i int) Request {
		r := request(i)
		r.Path = "/forward" + r.Path
		return r
	})
	for i := range calls {
		calls[i].Path = strings.TrimPrefix(calls[i].Path, "/forward")
	}
	return calls
}

// Do makes one call.
func (d Door) Do(t *testing.T, r Request) Call {
	t.Helper()
	return d.Load(t, 1, 1, func(int) Request { return r })[0]
}

// Certificate makes a file that holds a new key, and a certificate that it has signed.
func Certificate(t *testing.T) string {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	Check(t, err)
	secret, err := x509.MarshalPKCS8PrivateKey(key)
	Check(t, err)
	template := &x509.Certificate{DNSNames: []string{"test"}, NotBefore: time.Now(), NotAfter: time.Now().Add(time.Hour)}
	template.Subject.CommonName = "test"
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	Check(t, err)
	path := filepath.Join(t.TempDir(), "identity.pem")
	Check(t, os.WriteFile(path, slices.Concat(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret})), 0o600))
	return path
}
