package kube

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/internal/kubetest"
)

// kubeconfigWith takes the keys of the cluster and the user, in flow style. Other entries come before theirs.
func kubeconfigWith(cluster, user string) string {
	return fmt.Sprintf(`{current-context: b, contexts: [{name: a}, {name: b, context: {cluster: c, user: u}}],
clusters: [{name: u}, {name: c, cluster: {%s}}], users: [{name: c, user: {token: other}}, {name: u, user: {%s}}]}`, cluster, user)
}

func TestCredentialsReachTheServer(t *testing.T) {
	tell := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.URL.Path, " ", r.Header.Get("Authorization"))
		if r.TLS != nil && len(r.TLS.PeerCertificates) > 0 {
			fmt.Fprint(w, "certificate")
		}
	})
	secure, plain := httptest.NewUnstartedServer(tell), httptest.NewServer(tell)
	secure.TLS = &tls.Config{ClientAuth: tls.RequestClientCert}
	secure.StartTLS()
	defer secure.Close()
	defer plain.Close()

	der, err := x509.MarshalPKCS8PrivateKey(secure.TLS.Certificates[0].PrivateKey)
	agenttest.Must(t, err)
	cert := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw})
	key := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
	dir, inline := t.TempDir(), base64.StdEncoding.EncodeToString
	write := func(name string, data []byte) string {
		agenttest.Must(t, os.WriteFile(filepath.Join(dir, name), data, 0o600))
		return filepath.Join(dir, name)
	}
	write("cert", cert)
	write("token", []byte("filed\n"))
	server := fmt.Sprintf("server: %q, ", secure.URL)
	trusted := server + "certificate-authority: cert"

	for _, c := range []struct{ cluster, user, want string }{
		{trusted, "token: written", "/api/v1/pods Bearer written"},
		{trusted, "tokenFile: token", "Bearer filed"},
		{trusted, "client-certificate: cert, client-key: " + write("key", key), "pods certificate"},
		{server + "certificate-authority-data: " + inline(cert), "client-certificate-data: " + inline(cert) + ", client-key-data: " + inline(key), "pods certificate"},
		{server + "insecure-skip-tls-verify: true", "token: a", "Bearer a"},
		{server, "token: a", "unknown authority"},
		{trusted + ", tls-server-name: other.test", "token: a", "not other.test"},
		{fmt.Sprintf("server: %q", plain.URL+"/prefix"), "token: a", "/prefix/api/v1/pods ."},
		{fmt.Sprintf("server: %q, proxy-url: %q", "http://"+secure.Listener.Addr().String(), plain.URL), "", "/api/v1/pods ."},
	} {
		api, err := newClient(Options{Kubeconfig: write("kubeconfig", []byte(kubeconfigWith(c.cluster, c.user)))})
		agenttest.Must(t, err)
		body, err := api.get(t.Context(), "pods", nil)
		got := fmt.Sprint(err)
		if err == nil {
			text, _ := io.ReadAll(body)
			got = string(text) + "."
			body.Close()
		}
		agenttest.Contains(t, got, c.want)
	}
}

func TestCredentialsComeOnlyFromWhereTheyAreNamed(t *testing.T) {
	api := kubetest.New(t)
	t.Setenv("KUBECONFIG", api.Kubeconfig)
	file, server := func(text string) string { return agenttest.WriteFile(t, "kubeconfig", text) }, `server: "https://`+api.Addr+`"`
	for want, path := range map[string]string{
		"give --kubeconfig FILE":  "",
		"no such file":            t.TempDir() + "/absent",
		"set its current-context": file(""),
		"--kubeconfig /":          file("clusters: 7"),
		`no context "x"`:          file("current-context: x"),
		"server must be a URL":    file(kubeconfigWith("", "")),
		"proxy-url must be":       file(kubeconfigWith(server+", proxy-url: x", "")),
		"base64":                  file(kubeconfigWith(server+", certificate-authority-data: '?'", "")),
		"absent.pem":              file(kubeconfigWith(server+", certificate-authority: absent.pem", "")),
		"exec is not supported":   file(kubeconfigWith(server, "exec: {command: login}")),
	} {
		_, err := New(Options{Node: kubetest.Node, Kubeconfig: path, Getenv: func(string) string { return "" }})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if got := api.Requests(); got != nil {
		t.Errorf("the server was sent %v", got)
	}
}
