package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"

	"github.com/underspan/underspan/internal/rig"
)

// A workload is a service, and the way to load it.
type workload struct {
	name            string
	spansPerRequest int
	// scheme is http, https or grpc.
	scheme string
	// scale multiplies the connections and the processes and, if it is set, gives each ten routes.
	scale int
	noSDK bool
	// newPaths gives each request a path of its own, so that the agent can reuse no description.
	newPaths bool
	// backend, if set, is started first. It is neither traced nor measured.
	backend func(place) rig.Command
	service func(place) rig.Command
}

// place is what a command needs to know.
type place struct {
	settings
	// addr is free to listen on.
	addr, backend string
	sdk           bool
}

var workloads = []workload{
	{name: "go-http", spansPerRequest: 1, scheme: "http", service: func(p place) rig.Command { return p.hello() }},
	{name: "go-ids", spansPerRequest: 1, scheme: "http", newPaths: true, service: func(p place) rig.Command { return p.hello() }},
	{
		name: "go-call", spansPerRequest: 2, scheme: "http", backend: func(p place) rig.Command { return p.hello() },
		service: func(p place) rig.Command { return p.hello("-backend", p.backend) },
	},
	{name: "grpc", spansPerRequest: 1, scheme: "grpc", service: func(p place) rig.Command { return p.hello("-grpc") }},
	{name: "tls", spansPerRequest: 1, scheme: "https", service: func(p place) rig.Command { return p.hello("-tls", p.file("identity.pem")) }},
	{name: "nginx", spansPerRequest: 1, scheme: "http", noSDK: true, service: place.nginx},
	{name: "node", spansPerRequest: 1, scheme: "http", service: place.node},
	{
		name: "redis", spansPerRequest: 2, scheme: "http", backend: place.redis,
		service: func(p place) rig.Command { return p.hello("-redis", p.backend) },
	},
	scaled(1), scaled(10),
}

func scaled(scale int) workload {
	return workload{
		name: fmt.Sprint("scale-", scale), spansPerRequest: 1, scheme: "http", scale: scale, noSDK: true,
		service: func(p place) rig.Command { return p.hello("-routes", strconv.Itoa(routesEach*scale)) },
	}
}

func (s settings) file(name string) string { return filepath.Join(s.scratch, name) }

func (p place) hello(flags ...string) rig.Command {
	program := filepath.Join(p.bin, "hello")
	if p.sdk {
		program += "-sdk"
	}
	return rig.Command{Args: append([]string{program, "-listen", p.addr}, flags...)}
}

func (p place) node() rig.Command {
	c := rig.Command{Args: []string{"node", filepath.Join(p.source, "node/hello.cjs")}}
	if p.sdk {
		c.Args = append(c.Args, "sdk")
	}
	return c
}

func (p place) nginx() rig.Command {
	const config = `daemon off; master_process off; pid nginx.pid; events {}
		http { access_log off; keepalive_requests 100000000; server { listen %s; return 200 "hello, world\n"; } }`
	_ = os.WriteFile(p.file("nginx.conf"), fmt.Appendf(nil, config, p.addr), 0o600) // nginx says so if this fails.
	return listening(p.addr, "nginx", "-e", "stderr", "-p", p.scratch, "-c", "nginx.conf")
}

func (p place) redis() rig.Command {
	host, port, _ := net.SplitHostPort(p.addr) // It comes from a listener.
	return listening(p.addr, "redis-server", "--bind", host, "--port", port, "--save", "", "--dir", p.scratch)
}

// listening describes a server that does not say when it is ready.
func listening(addr string, args ...string) rig.Command {
	return rig.Command{Args: args, Probe: func() (string, bool) {
		conn, err := net.Dial("tcp", addr)
		return addr, err == nil && conn.Close() == nil
	}}
}

func freeAddr() (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}

// prepare writes the files that services and load generators read.
func (s settings) prepare(ctx context.Context) error {
	identity, err := exec.CommandContext(ctx, "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
		"-nodes", "-subj", "/CN=localhost", "-keyout", "-").Output()
	if err != nil {
		return fmt.Errorf("make a certificate with openssl: %w", err)
	}
	for name, content := range map[string]string{
		"identity.pem": string(identity), "routes.lua": routesScript, "ids.lua": idsScript, "message": emptyMessage,
	} {
		if err := os.WriteFile(s.file(name), []byte(content), 0o600); err != nil {
			return err
		}
	}
	return nil
}
