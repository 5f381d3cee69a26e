package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"time"

	"golang.org/x/sync/errgroup"
)

// idle is the pool of doDirectly.
var idle = make(chan net.Conn, 256)

// doDirectly makes a call as a database's client does: the caller's goroutine writes to a pooled socket.
func (c *call) doDirectly() error {
	target, err := url.Parse(c.url)
	if err != nil {
		return err
	}
	var conn net.Conn
	select {
	case conn = <-idle:
	default:
		if conn, err = net.Dial("tcp", target.Host); err != nil {
			return err
		}
	}
	fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: %s\r\n\r\n", target.Path, target.Host)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	c.status = response.StatusCode
	c.body, err = io.ReadAll(response.Body)
	idle <- conn
	return err
}

func (c *call) check(err error) {
	if err != nil {
		c.status, c.body = http.StatusBadGateway, []byte(err.Error())
	}
}

// sharedWorker returns a function that runs a job and waits for it. All jobs run on one goroutine. That is started by
// whichever caller finds none running, and in a library's code, here package context's.
func sharedWorker() func(job func()) {
	jobs := &serial{start: func(drain func()) {
		ended, cancel := context.WithCancel(context.Background())
		context.AfterFunc(ended, drain)
		cancel()
	}}
	return func(job func()) {
		done := make(chan struct{})
		jobs.submit(func() {
			defer close(done)
			job()
		})
		<-done
		time.Sleep(10 * time.Millisecond) // The goroutine goes on to other jobs while its creator's request is in flight.
	}
}

func init() {
	route("errgroup", func(r *http.Request, c *call) {
		group, ctx := errgroup.WithContext(r.Context())
		group.Go(func() error { return c.try(ctx) })
		c.check(group.Wait())
	})
	route("direct", func(_ *http.Request, c *call) { c.check(c.doDirectly()) })
	route("direct-errgroup", func(_ *http.Request, c *call) {
		var group errgroup.Group
		inGoroutine(func() { group.Go(c.doDirectly) })
		c.check(group.Wait())
	})
	writer, worker := sharedWorker(), sharedWorker()
	route("shared-writer", func(_ *http.Request, c *call) { writer(func() { c.check(c.doDirectly()) }) })
	route("shared-worker", func(_ *http.Request, c *call) { worker(func() { c.do(context.Background()) }) })
	route("retry", func(r *http.Request, c *call) {
		newCall(c.method, "status/503/"+r.PathValue("rest")).do(r.Context())
		c.do(r.Context())
	})
	route("child", func(_ *http.Request, c *call) {
		var err error
		c.status = http.StatusOK
		c.body, err = exec.Command("curl", "--silent", "--fail", c.url).Output()
		c.check(err)
	})

	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: os.Getenv("BACKEND")})
	proxy.Transport = client.Transport
	http.HandleFunc("/proxy/", func(w http.ResponseWriter, r *http.Request) {
		jitter()
		http.StripPrefix("/proxy", proxy).ServeHTTP(w, r)
	})
	// A proxy that cannot sleep waits for this.
	http.HandleFunc("/pause", func(http.ResponseWriter, *http.Request) { jitter() })

	if addr := os.Getenv("LISTEN_H2C"); addr != "" {
		server := &http.Server{Addr: addr, Protocols: new(http.Protocols)}
		server.Protocols.SetUnencryptedHTTP2(true)
		go func() { log.Fatal(server.ListenAndServe()) }()
	}
}
