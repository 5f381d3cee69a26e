package export_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/underspan/underspan/internal/otlptest"
	"github.com/underspan/underspan/internal/span"
)

// receiver takes no metrics, and notes the head of the last request.
type receiver struct {
	*httptest.Server
	store otlptest.Store
	// refusal, if set, is the answer to every request.
	refusal string

	mu     sync.Mutex
	header http.Header
	host   string
}

// newReceiver returns a receiver that is yet to be started.
func newReceiver(t *testing.T, options ...grpc.ServerOption) *receiver {
	r := &receiver{}
	traces := otlptest.Receiver(t, func(spans []otlptest.Span) error {
		if r.refusal != "" {
			return status.Error(codes.Unauthenticated, r.refusal)
		}
		return r.store.Take(spans)
	}, options...)
	r.Server = otlptest.NewServer(t, nil, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/v1/metrics" {
			http.NotFound(w, req)
			return
		}
		if !strings.Contains(req.URL.Path, "metrics") {
			r.mu.Lock()
			r.header, r.host = req.Header.Clone(), req.Host
			r.mu.Unlock()
		}
		traces.ServeHTTP(w, req)
	}))
	return r
}

// expect checks that n different spans came, once each.
func (r *receiver) expect(t *testing.T, n int) {
	t.Helper()
	seen := map[span.ID]bool{}
	for _, s := range r.store.Spans() {
		id := span.ID(s.SpanId)
		if seen[id] {
			t.Fatalf("span %s came twice", id)
		}
		seen[id] = true
	}
	if len(seen) != n {
		t.Errorf("%d spans came, want %d", len(seen), n)
	}
}

// startMutualTLS serves with a new self-signed certificate and demands the same one of clients. It returns
// the paths of that certificate and its key.
func (r *receiver) startMutualTLS(t *testing.T) (certFile, keyFile string) {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	der := must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))
	write := func(kind string, der []byte) string {
		path := filepath.Join(t.TempDir(), "file.pem")
		if err := os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	r.TLS = &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}},
		ClientAuth:   tls.RequireAndVerifyClientCert, ClientCAs: x509.NewCertPool(),
	}
	r.TLS.ClientCAs.AddCert(must(x509.ParseCertificate(der)))
	r.StartTLS()
	return write("CERTIFICATE", der), write("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(key)))
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
