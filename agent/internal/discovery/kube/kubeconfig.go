package kube

import (
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"

	"go.yaml.in/yaml/v3"
	"k8s.io/client-go/transport"
)

// kubeconfig has the keys that are read.
type kubeconfig struct {
	Current                   string `yaml:"current-context"`
	Contexts, Clusters, Users []named
}

// named is an entry of any of the three lists.
type named struct {
	Name    string
	Context struct{ Cluster, User string }
	Cluster struct {
		Server     string
		CA         string  `yaml:"certificate-authority"`
		CAData     encoded `yaml:"certificate-authority-data"`
		ServerName string  `yaml:"tls-server-name"`
		Insecure   bool    `yaml:"insecure-skip-tls-verify"`
		Proxy      string  `yaml:"proxy-url"`
	}
	User struct {
		Token     string
		TokenFile string         `yaml:"tokenFile"`
		Cert      string         `yaml:"client-certificate"`
		CertData  encoded        `yaml:"client-certificate-data"`
		Key       string         `yaml:"client-key"`
		KeyData   encoded        `yaml:"client-key-data"`
		Other     map[string]any `yaml:",inline"`
	}
}

// encoded is written in base64.
type encoded []byte

// UnmarshalText implements encoding.TextUnmarshaler.
func (e *encoded) UnmarshalText(text []byte) (err error) {
	*e, err = base64.StdEncoding.AppendDecode(nil, text)
	return err
}

func find(list []named, kind, name string) (named, error) {
	for _, entry := range list {
		if entry.Name == name {
			return entry, nil
		}
	}
	return named{}, fmt.Errorf("it has no %s %q", kind, name)
}

// readKubeconfig returns the server and the credentials of the current context.
func readKubeconfig(path string) (server *url.URL, config transport.Config, err error) {
	entry, err := currentEntry(path)
	if err != nil {
		return nil, config, err
	}
	cluster, user := entry.Cluster, entry.User
	if server, err = url.Parse(cluster.Server); err != nil || server.Host == "" || server.Scheme != "https" && server.Scheme != "http" {
		return nil, config, errors.New("the cluster's server must be a URL such as https://HOST:6443")
	}
	if cluster.Proxy != "" {
		proxy, err := url.Parse(cluster.Proxy)
		if err != nil || proxy.Host == "" {
			return nil, config, errors.New("the cluster's proxy-url must be a URL such as http://HOST:3128")
		}
		config.Proxy = http.ProxyURL(proxy)
	}
	// As with kubectl, credentials are sent only under TLS.
	if server.Scheme == "http" {
		return server, config, nil
	}
	for _, key := range []string{"exec", "auth-provider", "username", "as"} {
		if user.Other[key] != nil {
			return nil, config, fmt.Errorf("the user's %s is not supported; give a token, a tokenFile or a client certificate", key)
		}
	}
	beside := func(name string) string {
		if name == "" || filepath.IsAbs(name) {
			return name
		}
		return filepath.Join(filepath.Dir(path), name)
	}
	config.BearerToken, config.BearerTokenFile = user.Token, beside(user.TokenFile)
	config.TLS = transport.TLSConfig{
		CAFile: beside(cluster.CA), CAData: cluster.CAData, ServerName: cluster.ServerName, Insecure: cluster.Insecure,
		CertFile: beside(user.Cert), CertData: user.CertData, KeyFile: beside(user.Key), KeyData: user.KeyData,
	}
	return server, config, nil
}

// currentEntry returns one with the cluster and the user of the current context.
func currentEntry(path string) (named, error) {
	var file kubeconfig
	text, err := os.ReadFile(path)
	if err == nil {
		err = yaml.Unmarshal(text, &file)
	}
	if err != nil {
		return named{}, err
	}
	if file.Current == "" {
		return named{}, errors.New("it names no cluster; set its current-context")
	}
	current, err := find(file.Contexts, "context", file.Current)
	if err != nil {
		return named{}, err
	}
	entry, err := find(file.Clusters, "cluster", current.Context.Cluster)
	if err != nil || current.Context.User == "" {
		return entry, err
	}
	user, err := find(file.Users, "user", current.Context.User)
	entry.User = user.User
	return entry, err
}
