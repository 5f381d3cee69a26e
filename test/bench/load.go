package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	routesEach   = 10
	emptyMessage = "\x00\x00\x00\x00\x00"
	// routesScript has wrk take turns among as many routes as its argument says.
	routesScript = `local all, at = {}, 0
function init(args) for i = 1, tonumber(args[1]) do all[i] = wrk.format("GET", "/r" .. (i - 1)) end end
function request() at = at % #all + 1; return all[at] end
`
	// idsScript has it ask for a new path each time.
	idsScript = `local before, after = wrk.format("GET", "/users/@", {Host = "localhost"}):match("(.*)@(.*)")
local id = os.time() % 1000 * 1000000
function request() id = id + 1; return before .. id .. after end
`
	// grpcConnections carry the calls that other workloads spread over one connection each.
	grpcConnections = 4
)

// load is what a generator got done. Requests still in flight when it stopped are not counted.
type load struct {
	requests  uint64
	perSecond float64
}

var (
	wrkTotals    = regexp.MustCompile(`(?s)(?P<requests>\d+) requests in .*Requests/sec:\s+(?P<rate>[\d.]+)`)
	h2loadTotals = regexp.MustCompile(`(?s)finished in \S+, (?P<rate>[\d.]+) req/s.* (?P<requests>\d+) succeeded`)
	failures     = regexp.MustCompile(`(Socket errors|Non-2xx|\b[1-9]\d* (failed|errored|timeout)).*`)
)

// generator loads one service.
type generator struct {
	settings
	workload
	addr string
}

func (g generator) inFlight() int { return g.connections * max(g.scale, 1) }

// saturate sends each request as soon as an earlier one has been answered.
func (g generator) saturate(ctx context.Context, d time.Duration) (load, error) {
	seconds := strconv.Itoa(int(d.Seconds()))
	if g.scheme == "grpc" {
		return g.h2load(ctx, "--duration", seconds)
	}
	args := []string{"--threads", "1", "--connections", strconv.Itoa(g.inFlight()), "--timeout", "30", "--duration", seconds, g.scheme + "://" + g.addr + "/"}
	if g.scale > 0 {
		args = append(args, "--script", g.file("routes.lua"), "--", strconv.Itoa(routesEach*g.scale))
	}
	if g.newPaths {
		args = append(args, "--script", g.file("ids.lua"))
	}
	return generate(ctx, wrkTotals, "wrk", args...)
}

// pace sends at the fixed rate, and returns the 99th percentile of the latency.
func (g generator) pace(ctx context.Context, d time.Duration) (load, time.Duration, error) {
	clients, log := g.inFlight(), g.file("latencies")
	if g.scheme == "grpc" {
		clients = grpcConnections
	}
	defer os.Remove(log) // h2load appends.
	l, err := g.h2load(ctx, "--duration", strconv.Itoa(int(d.Seconds())), "--rps", fmt.Sprint(float64(g.rate)/float64(clients)), "--log-file", log)
	if err != nil {
		return l, 0, err
	}
	lines, err := os.ReadFile(log)
	if err != nil {
		return l, 0, err
	}
	p99, err := parseLatencies(string(lines))
	return l, p99, err
}

func (g generator) h2load(ctx context.Context, args ...string) (load, error) {
	if g.scheme == "grpc" {
		args = append(args, "--clients", strconv.Itoa(grpcConnections), "--max-concurrent-streams", strconv.Itoa(max(g.inFlight()/grpcConnections, 1)),
			"--data", g.file("message"), "--header", "content-type: application/grpc", "--header", "te: trailers",
			"http://"+g.addr+"/grpc.health.v1.Health/Check")
	} else {
		args = append(args, "--h1", "--clients", strconv.Itoa(g.inFlight()), g.scheme+"://"+g.addr+"/r0")
	}
	return generate(ctx, h2loadTotals, "h2load", args...)
}

func generate(ctx context.Context, totals *regexp.Regexp, tool string, args ...string) (load, error) {
	out, err := exec.CommandContext(ctx, tool, args...).CombinedOutput()
	if err != nil {
		return load{}, fmt.Errorf("%s: %w: %s", tool, err, out)
	}
	return parseLoad(totals, string(out))
}

func parseLoad(totals *regexp.Regexp, out string) (l load, err error) {
	if failure := failures.FindString(out); failure != "" {
		return l, fmt.Errorf("requests failed: %s", failure)
	}
	m := totals.FindStringSubmatch(out)
	if m == nil || m[totals.SubexpIndex("requests")] == "0" {
		return l, fmt.Errorf("no request was answered: %q", out)
	}
	_, err = fmt.Sscan(m[totals.SubexpIndex("requests")]+" "+m[totals.SubexpIndex("rate")], &l.requests, &l.perSecond)
	return l, err
}

// parseLatencies reads h2load's log: a start, a status and a duration, in microseconds. The first fifth is left out,
// as it has the handshakes.
func parseLatencies(log string) (p99 time.Duration, err error) {
	var all []time.Duration
	for line := range strings.Lines(log) {
		var start, status, micros int64
		if _, err := fmt.Sscan(line, &start, &status, &micros); err != nil {
			return 0, fmt.Errorf("h2load has logged %q: %w", line, err)
		}
		all = append(all, time.Duration(micros)*time.Microsecond)
	}
	if len(all) == 0 {
		return 0, errors.New("h2load has logged no request")
	}
	all = all[len(all)/5:]
	slices.Sort(all)
	return all[len(all)*99/100], nil
}
