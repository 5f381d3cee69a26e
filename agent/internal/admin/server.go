// Package admin is the agent's HTTP server for metrics, health, status and the viewer, and the client that asks it.
package admin

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/underspan/underspan/agent/internal/viewer"
	"github.com/underspan/underspan/internal/traces"
)

const maxScrapes = 8

// Server answers health checks from the start, and /status once it has a source.
type Server struct {
	http   *http.Server
	addr   string
	ready  atomic.Bool
	status atomic.Pointer[func() Status]
}

// Options says what a Server serves, and to whom.
type Options struct {
	Addr string
	// Token, unless it is "", is needed for all but metrics and health.
	Token string
	// Metrics are the agent's own. They, with Requests, and Traces are nil if there are none.
	Metrics  prometheus.Gatherer
	Requests Families
	Traces   traces.Source
	// FilesOnly says that no agent is behind the server, so that there will never be a status.
	FilesOnly bool
	Log       *slog.Logger
}

// Listen starts a server. An error includes its remedy.
func Listen(o Options) (*Server, error) {
	addr, log := o.Addr, o.Log
	listener, err := net.Listen("tcp", addr)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("cannot listen on %s: the port is in use, perhaps by another agent; "+
			"choose another with --listen HOST:PORT, or use --listen off", addr)
	} else if err != nil {
		return nil, fmt.Errorf("%w; give --listen an address of this machine, or use --listen off", err)
	}

	s := &Server{addr: listener.Addr().String()}
	errorLog := slog.NewLogLogger(log.Handler(), slog.LevelWarn)
	mux := http.NewServeMux()
	if o.Metrics != nil {
		mux.Handle("GET /metrics", &metricsPage{own: o.Metrics, requests: o.Requests, log: log})
	}
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", s.serveReady)
	private := http.NewServeMux()
	if o.FilesOnly {
		private.HandleFunc("GET /status", refuseStatus)
	} else {
		private.HandleFunc("GET /status", s.serveStatus)
	}
	viewer.Register(private, o.Traces)
	mux.Handle("GET /", guard{next: private, token: o.Token, loopback: IsLoopback(s.addr)})
	s.http = &http.Server{
		Handler:           mux,
		ErrorLog:          errorLog,
		ConnState:         new(connections).track,
		ReadHeaderTimeout: 5 * time.Second,
		ReadTimeout:       10 * time.Second,
		WriteTimeout:      30 * time.Second,
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    16 << 10,
	}
	go func() {
		if err := s.http.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error("the admin server has stopped", "error", err)
		}
	}()
	return s, nil
}

// Addr returns the address served, with the real port.
func (s *Server) Addr() string { return s.addr }

// SetStatus gives /status its source, which is called concurrently.
func (s *Server) SetStatus(status func() Status) { s.status.Store(&status) }

// SetReady sets the answer of /readyz.
func (s *Server) SetReady(ready bool) { s.ready.Store(ready) }

// Close stops the server and drops its connections.
func (s *Server) Close() error { return s.http.Close() }

func (s *Server) serveReady(w http.ResponseWriter, _ *http.Request) {
	if !s.ready.Load() {
		http.Error(w, "the agent is starting or stopping, or its cgroup has been removed", http.StatusServiceUnavailable)
		return
	}
	_, _ = fmt.Fprintln(w, "ok")
}

func (s *Server) serveStatus(w http.ResponseWriter, _ *http.Request) {
	status := s.status.Load()
	if status == nil {
		http.Error(w, "the agent is starting", http.StatusServiceUnavailable)
		return
	}
	viewer.WriteJSON(w, (*status)())
}

func refuseStatus(w http.ResponseWriter, _ *http.Request) {
	http.Error(w, "this is underspan view, which only shows files and has no status; try top or traces", http.StatusNotFound)
}
