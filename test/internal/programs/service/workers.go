package main

import (
	"context"
	"net/http"
	"sync"
	"time"
)

// The routes here have the program's own code run the jobs of many requests, and none passes a context. Each request
// stays in flight for a while after its job, as its goroutines go on to those of others.

// lazyPool has workers that the first request starts.
type lazyPool struct {
	once sync.Once
	jobs chan func()
}

func (p *lazyPool) submit(worker func(<-chan func())) func(func()) {
	return func(job func()) {
		p.once.Do(func() {
			p.jobs = make(chan func(), 1024)
			go worker(p.jobs)
			time.Sleep(100 * time.Millisecond)
		})
		p.jobs <- job
	}
}

func ranging(jobs <-chan func()) {
	for job := range jobs {
		job()
	}
}

func selecting(jobs <-chan func()) {
	for idle := time.NewTicker(time.Hour); ; {
		select {
		case job := <-jobs:
			job()
		case <-idle.C:
		}
	}
}

func dispatching(jobs <-chan func()) {
	for job := range jobs {
		go job()
	}
}

//go:noinline
func step(jobs <-chan func()) bool {
	job, ok := <-jobs
	if ok {
		job()
	}
	return ok
}

func stepping(jobs <-chan func()) {
	for more := true; more; {
		more = step(jobs)
	}
}

// serial runs one job at a time. Whoever finds it idle has start drain it.
type serial struct {
	mu    sync.Mutex
	queue []func()
	start func(func())
}

func (s *serial) submit(job func()) {
	s.mu.Lock()
	s.queue = append(s.queue, job)
	idle := len(s.queue) == 1
	s.mu.Unlock()
	if idle {
		s.start(s.drain)
	}
}

func (s *serial) drain() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for ; len(s.queue) > 0; s.queue = s.queue[1:] {
		job := s.queue[0]
		s.mu.Unlock()
		job()
		s.mu.Lock()
	}
}

func init() {
	for name, submit := range map[string]func(func()){
		"ranging": new(lazyPool).submit(ranging), "selecting": new(lazyPool).submit(selecting),
		"dispatching": new(lazyPool).submit(dispatching), "stepping": new(lazyPool).submit(stepping),
		"draining": (&serial{start: func(drain func()) { go drain() }}).submit,
		"helping":  (&serial{start: func(drain func()) { drain() }}).submit,
	} {
		for suffix, do := range map[string]func(*call){
			"": func(c *call) { c.do(context.Background()) }, "-direct": func(c *call) { c.check(c.doDirectly()) },
		} {
			route(name+suffix, func(_ *http.Request, c *call) {
				done := make(chan struct{})
				submit(func() {
					defer close(done)
					do(c)
				})
				<-done
				time.Sleep(10 * time.Millisecond)
			})
		}
	}

	// These two have loops as well, but take no jobs.
	route("each", func(_ *http.Request, c *call) {
		inGoroutine(func() {
			for c.status == 0 {
				c.do(context.Background())
			}
		})
	})
	route("backoff", func(r *http.Request, c *call) { c.check(withBackoff(r.Context(), c.doDirectly)) })
}

//go:noinline
func withBackoff(ctx context.Context, try func() error) (err error) {
	for range 3 {
		if err = try(); err == nil {
			break
		}
		select {
		case <-ctx.Done():
		case <-time.After(time.Millisecond):
		}
	}
	return err
}
