package e2e

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	h "github.com/underspan/underspan/test/internal/harness"
)

const (
	firstHalf, secondHalf = "the first half, ", "and the second"
	smtpGreeting          = "220 welcome"
	// mysqlGreeting is an error packet, which a server may send in the place of its handshake.
	mysqlGreeting = "\x10\x00\x00\x00\xff\x10\x04#08004welcome"
)

// sizedHead asks clients to keep the connection for as long as an agent takes to start.
var sizedHead = fmt.Sprintf("HTTP/1.1 200 OK\r\nConnection: keep-alive\r\nKeep-Alive: timeout=600\r\nContent-Length: %d\r\n\r\n", len(firstHalf+secondHalf))

// waiter is a client that waits for replies, and the server that keeps it waiting.
type waiter struct {
	*h.Process
	// calls says that it speaks HTTP. If greeting is set, it can wait for that, and then prints greeted.
	calls             bool
	greeting, greeted string
	// children are processes whose end it is told of.
	children []int

	server, greeter net.Listener
	requests        chan heldRequest
	// held is what it now waits on, and printed how much of its output has been looked at.
	held    heldRequest
	printed int
}

type heldRequest struct {
	net.Conn
	head string
}

// startWaiter runs a client of scripts/blocking, or native/blocking.c.
func startWaiter(t *testing.T, place h.Place, language, style string) *waiter {
	args := map[string][]string{
		"python": {h.Python, h.Bin("blocking/client.py")}, "ruby": {"ruby", h.Bin("blocking/client.rb")},
		"php": {"php", h.Bin("blocking/client.php")}, "c": {h.Bin("native-blocking")},
		"java": {"java", "-XX:TieredStopAtLevel=1", h.Bin("blocking/Client.java")},
	}[language]
	args[0] = h.Tool(t, args[0])
	const withChildren = `for i in $(seq 14); do sleep 3600 >/dev/null 2>&1 & echo "child $!" >&2; done; exec "$@"`
	w := &waiter{server: h.Outside.Listen(t), greeter: h.Outside.Listen(t), requests: make(chan heldRequest, 1)}
	w.Process = place.Start(t, h.Command{
		Name: language + "-" + style, Args: slices.Concat([]string{"sh", "-c", withChildren, "sh"}, args, []string{style}),
	}).Ready(t)
	for line := range strings.Lines(w.Stderr.String()) {
		if pid, err := strconv.Atoi(strings.TrimSpace(strings.TrimPrefix(line, "child "))); err == nil {
			w.children = append(w.children, pid)
		}
	}
	t.Cleanup(func() { w.server.Close(); w.greeter.Close() })
	go w.accept(w.server)
	return w
}

func (w *waiter) accept(server net.Listener) {
	for conn, err := server.Accept(); err == nil; conn, err = server.Accept() {
		go func() {
			defer conn.Close()
			for lines, head := bufio.NewReader(conn), ""; ; {
				line, err := lines.ReadString('\n')
				if err != nil {
					return
				}
				if head += line; line == "\r\n" {
					w.requests <- heldRequest{conn, head}
					head = ""
				}
			}
		}()
	}
}

func (w *waiter) order(server net.Listener, path string) {
	fmt.Fprintln(w.Stdin, strings.Replace(server.Addr().String(), ":", " ", 1), path)
}

// call has the client send a request, and holds that.
func (w *waiter) call(t *testing.T, path string) {
	t.Helper()
	w.order(w.server, path)
	select {
	case w.held = <-w.requests:
	case <-time.After(h.Patience):
		t.Fatalf("%s sent no request, and printed %q", w.Name, w.Stdout.String()[w.printed:])
	}
}

// dial has the client connect for a greeting, and holds that.
func (w *waiter) dial(t *testing.T) {
	t.Helper()
	w.order(w.greeter, "/greeting")
	h.Check(t, w.greeter.(*net.TCPListener).SetDeadline(time.Now().Add(h.Patience)))
	conn, err := w.greeter.Accept()
	h.Check(t, err)
	w.held = heldRequest{Conn: conn}
}

// send writes to the held connection. If the client has given up, what it prints shows that.
func (w *waiter) send(text string, last bool) {
	_, _ = io.WriteString(w.held, text)
	if last {
		w.held.Close()
	}
}

// answer sends a whole response, and keeps the connection if the client can.
func (w *waiter) answer() { w.send(sizedHead+firstHalf+secondHalf, w.closes()) }

func (w *waiter) closes() bool {
	return strings.Contains(w.held.head, "HTTP/1.0") || strings.Contains(w.held.head, "Connection: close")
}

func (w *waiter) expect(t *testing.T, want string) {
	t.Helper()
	var got string
	h.Eventually(t, func() error {
		if got = w.Stdout.String()[w.printed:]; !strings.HasSuffix(got, "\n") {
			return fmt.Errorf("%s has printed no result", w.Name)
		}
		return nil
	})
	if w.printed += len(got); got != want+"\n" {
		t.Errorf("%s got %q, want %q", w.Name, got, want)
	}
}

// exchange is one undisturbed call. It reports whether that had a header.
func (w *waiter) exchange(t *testing.T, path string) bool {
	t.Helper()
	w.call(t, path)
	w.answer()
	w.expect(t, firstHalf+secondHalf)
	return insertable.MatchString(w.held.head)
}

func (w *waiter) awaitAsleep(t *testing.T) {
	t.Helper()
	h.Eventually(t, func() error {
		for _, thread := range w.Threads(t) {
			status, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%d/status", w.PID, thread))
			if err == nil && !strings.Contains(string(status), "State:\tS") {
				return fmt.Errorf("%s does not wait", w.Name)
			}
		}
		return nil
	})
}

func startWaiters(t *testing.T, place h.Place) (all []*waiter) {
	for _, c := range []struct {
		language, style   string
		calls             bool
		greeting, greeted string
	}{
		{"python", "urlopen", true, "", ""},
		{"python", "urlopen-in-a-thread", true, "", ""},
		{"python", "requests", true, "", ""},
		{"python", "requests-with-timeout", true, "", ""},
		{"python", "requests-with-connect-timeout", true, "", ""},
		{"python", "http-client-with-timeout", true, "", ""},
		{"python", "asyncio", true, "", ""},
		{"python", "smtplib", false, smtpGreeting + "\r\n", "welcome"},
		{"python", "pymysql", false, mysqlGreeting, "welcome"},
		{"ruby", "net-http", true, "", ""},
		{"ruby", "socket", true, smtpGreeting + "\r\n", smtpGreeting},
		{"java", "url-connection", true, "", ""},
		{"java", "socket", true, smtpGreeting + "\r\n", smtpGreeting},
		{"php", "streams", true, smtpGreeting + "\r\n", smtpGreeting},
		{"php", "sockets", true, smtpGreeting + "\r\n", smtpGreeting},
		{"php", "curl", true, "", ""},
		{"c", "throughout", true, smtpGreeting + "\r\n", smtpGreeting},
		{"c", "once-connected", true, smtpGreeting + "\r\n", smtpGreeting},
		{"c", "once-written", true, smtpGreeting + "\r\n", smtpGreeting},
	} {
		w := startWaiter(t, place, c.language, c.style)
		w.calls, w.greeting, w.greeted = c.calls, c.greeting, c.greeted
		all = append(all, w)
	}
	return all
}

// A point is where in its server's bytes a client is kept waiting.
type point struct {
	name          string
	greeting      bool
	hold, release func(*testing.T, *waiter)
}

var (
	beforeGreeting = point{"greeting", true,
		func(t *testing.T, w *waiter) { w.dial(t) },
		func(t *testing.T, w *waiter) { w.send(w.greeting, true); w.expect(t, w.greeted) },
	}
	beforeHead = point{"head", false,
		func(t *testing.T, w *waiter) { w.call(t, "/held") },
		func(t *testing.T, w *waiter) { w.answer(); w.expect(t, firstHalf+secondHalf) },
	}
	inSizedBody = point{"sized body", false,
		func(t *testing.T, w *waiter) {
			w.call(t, "/held")
			w.send(sizedHead+firstHalf, false)
		},
		func(t *testing.T, w *waiter) { w.send(secondHalf, w.closes()); w.expect(t, firstHalf+secondHalf) },
	}
	// Only the end of the connection ends this body, so a client cannot tell that it was cut short.
	inBody = point{"body", false,
		func(t *testing.T, w *waiter) {
			w.call(t, "/held")
			w.send("HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n"+firstHalf, false)
		},
		func(t *testing.T, w *waiter) { w.send(secondHalf, true); w.expect(t, firstHalf+secondHalf) },
	}
)

// disturb keeps those clients that can wait at p waiting there, while disturbance wakes them.
func (p point) disturb(t *testing.T, all []*waiter, disturbance func(*testing.T, []*waiter)) []*waiter {
	waiting := slices.DeleteFunc(slices.Clone(all), func(w *waiter) bool { return p.greeting && w.greeting == "" || !p.greeting && !w.calls })
	for _, w := range waiting {
		p.hold(t, w)
	}
	for _, w := range waiting {
		w.awaitAsleep(t)
	}
	disturbance(t, waiting)
	for _, w := range waiting {
		w.awaitAsleep(t)
		p.release(t, w)
	}
	return waiting
}

func freeze(place h.Place) func(*testing.T, []*waiter) {
	return func(t *testing.T, _ []*waiter) {
		for _, state := range []string{"1", "0"} {
			h.Check(t, os.WriteFile(filepath.Join(place.Fence, "cgroup.freeze"), []byte(state), 0))
			h.Eventually(t, func() error {
				if events, err := os.ReadFile(filepath.Join(place.Fence, "cgroup.events")); !strings.Contains(string(events), "frozen "+state) {
					return errors.Join(err, fmt.Errorf("the cgroup has %q", events))
				}
				return nil
			})
		}
	}
}

func eachWaiter(disturb func(*testing.T, *waiter)) func(*testing.T, []*waiter) {
	return func(t *testing.T, all []*waiter) {
		for _, w := range all {
			disturb(t, w)
		}
	}
}

func stopAndContinue(t *testing.T, w *waiter) {
	w.Freeze(t)
	w.Signal(t, syscall.SIGCONT)
}

func signalThreads(t *testing.T, w *waiter) {
	signal := unix.SIGUSR1
	if strings.HasPrefix(w.Name, "java") {
		signal = unix.SIGPIPE // The JVM has a handler for it.
	}
	for _, thread := range w.Threads(t) {
		_ = unix.Tgkill(w.PID, thread, signal) // It may have ended.
	}
}

func endChild(t *testing.T, w *waiter) {
	child := w.children[0]
	w.children = w.children[1:]
	h.Check(t, unix.Kill(child, unix.SIGKILL))
	h.Eventually(t, func() error {
		if status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", child)); err == nil && !strings.Contains(string(status), "State:\tZ") {
			return errors.New("the child has not ended")
		}
		return nil
	})
}

func attachDebugger(t *testing.T, all []*waiter) {
	args := []string{h.Tool(t, "strace"), "-f", "-o", os.DevNull}
	for _, w := range all {
		args = append(args, "-p", strconv.Itoa(w.PID))
	}
	debugger := h.Outside.Start(t, h.Command{Args: args})
	h.Eventually(t, func() error {
		for _, w := range all {
			if !strings.Contains(debugger.Stderr.String(), fmt.Sprintf("Process %d attached", w.PID)) {
				return fmt.Errorf("strace says %q", debugger.Stderr.String())
			}
		}
		return nil
	})
	debugger.Signal(t, syscall.SIGTERM)
	debugger.Wait(t)
}

// pollingWaiters keep their connections and never block on them, without being event loops.
var pollingWaiters = []string{"python-requests-with-timeout", "python-http-client-with-timeout"}

// A read that blocks on a member of a sockhash fails with EAGAIN when it is woken for anything but data.
func TestBlockingClientsAreUndisturbed(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	all := startWaiters(t, fence)

	// heads holds what each client sends with no agent, and headers counts the requests that were given one.
	heads, headers := map[*waiter]string{}, map[*waiter]int{}
	cross := func(prefix string, points ...point) {
		for name, disturbance := range map[string]func(*testing.T, []*waiter){
			"freeze": freeze(fence), "stop": eachWaiter(stopAndContinue), "signal": eachWaiter(signalThreads),
			"child's exit": eachWaiter(endChild), "debugger": attachDebugger,
		} {
			for _, p := range points {
				t.Run(prefix+name+"/"+p.name, func(t *testing.T) {
					for _, w := range p.disturb(t, all, disturbance) {
						if p.greeting {
							continue
						}
						if heads[w] == "" {
							heads[w] = w.held.head
						}
						added := len(insertable.FindAllString(w.held.head, -1))
						if headers[w] += added; added > 1 || insertable.ReplaceAllString(w.held.head, "") != heads[w] {
							t.Errorf("%s sent %q, but with no agent %q", w.Name, w.held.head, heads[w])
						}
					}
				})
			}
			// An emulator is too slow for more than the heads to compare with.
			if h.Guest && prefix == "no agent/" {
				return
			}
		}
	}
	callers := slices.DeleteFunc(slices.Clone(all), func(w *waiter) bool { return !w.calls })
	// A Go service's pool joins the sockhash before its first call, also where there are no callbacks.
	golang := fence.Service(t, "go", h.Outside.Backend(t).Addr)
	var agent *h.Agent
	// start has the agent meet each client in the middle of a body.
	start := func() {
		relayUntouched(t, golang, "/echo/warm")
		// An emulated agent can take longer to start than the minute after which these two give up.
		held := slices.DeleteFunc(slices.Clone(callers), func(w *waiter) bool {
			return h.Guest && (w.Name == "ruby-net-http" || w.Name == "php-streams")
		})
		for _, w := range held {
			inSizedBody.hold(t, w)
		}
		agent = fence.Agent(t, "--attach-helpers=false")
		agent.IgnoreSpans()
		agent.Tolerate("position_unknown")
		for _, w := range held {
			inSizedBody.release(t, w)
		}
	}
	// adopted crosses the connections that the clients have kept. If they have callbacks, more of them get headers.
	adopted := func(prefix string, callbacks bool) {
		kept := map[*waiter]net.Conn{}
		for _, w := range callers {
			kept[w] = w.held.Conn
			w.exchange(t, "/warm")
			w.exchange(t, "/warm")
		}
		cross(prefix, beforeHead, inSizedBody)
		for _, w := range callers {
			want := w.Name == "python-asyncio" || callbacks && slices.Contains(pollingWaiters, w.Name)
			if want && (w.held.Conn != kept[w] || !insertable.MatchString(w.held.head)) {
				t.Errorf("%s%s has not been adopted, so it has shown nothing: %s", prefix, w.Name, agent.Attached(t, w.Name, "").Why)
			}
		}
		if why := agent.Attached(t, "python-requests-with-timeout", "").Why; strings.Contains(why, "6.12") == callbacks {
			t.Errorf("%sstatus says %q", prefix, why)
		}
		relayUntouched(t, golang, "/echo/first")
		if got := golang.Do(t, h.Traced("/relay/echo/second")).Echo(t).Traceparents; len(got) != 1 {
			t.Errorf("%sthe second call of the Go service brought %q", prefix, got)
		}
	}
	// The agent trusts a client most once it has seen it at work.
	warm := func() {
		for _, w := range callers {
			w.exchange(t, "/warm")
			inBody.hold(t, w)
			inBody.release(t, w)
			w.exchange(t, "/warm")
		}
	}
	// A client that keeps its connection has it at the second head and at the first body.
	everywhere := []point{beforeGreeting, beforeHead, beforeHead, inBody, inBody}

	cross("no agent/", everywhere...)
	start()
	adopted("adopted/", kernelVersion(t) >= 6_12)
	warm()
	cross("agent/", everywhere...)
	for _, w := range all {
		if carrier := agent.Attached(t, w.Name, ""); w.calls && headers[w] == 0 && !strings.Contains(carrier.Why, "FIONREAD") {
			t.Errorf("%s never got a header, so it has shown nothing: %s", w.Name, carrier.Why)
		}
	}
	for _, p := range []point{beforeGreeting, beforeHead, inBody} {
		if agent.Ended() {
			start()
			if p.name == beforeHead.name {
				adopted("adopted from a killed agent/", true)
			}
		}
		warm()
		t.Run("agent/killed/"+p.name, func(t *testing.T) { p.disturb(t, all, func(*testing.T, []*waiter) { agent.Kill() }) })
	}
}

// It runs alone, as another test could take the port that it frees.
func TestHeadersOfClientsThatMayBlock(t *testing.T) {
	h.Long(t)
	fence := h.NewFence(t)
	const every, first, later = "++++", "+---", "-+++"
	cases := []struct{ language, style, headers, carrier, why string }{
		{"python", "urlopen", every, "header", ""},
		{"python", "requests-with-timeout", every, "header", ""},
		{"python", "requests", first, "tcp-option", "blocks"},
		{"python", "requests-with-connect-timeout", first, "tcp-option", "blocks"},
		{"c", "throughout", later, "header", "first connection"},
		{"php", "streams", later, "header", "first connection"},
	}
	var clients []*waiter
	for _, c := range cases {
		clients = append(clients, startWaiter(t, fence, c.language, c.style))
	}
	agent := fence.Agent(t)
	agent.IgnoreSpans()

	for i, c := range cases {
		w := clients[i]
		t.Run(w.Name, func(t *testing.T) {
			if why := agent.Attached(t, w.Name, "").Why; strings.Contains(why, "FIONREAD") {
				t.Skip(why)
			}
			got := ""
			for range c.headers {
				got += map[bool]string{true: "+", false: "-"}[w.exchange(t, "/call")]
			}
			if got != c.headers {
				t.Errorf("the calls with a header were %s, want %s", got, c.headers)
			}
			if status := agent.Attached(t, w.Name, ""); status.Carrier != c.carrier || !strings.Contains(status.Why, c.why) {
				t.Errorf("status gives %s, as %s; want %s and %q", status.Carrier, status.Why, c.carrier, c.why)
			}
		})
	}

	t.Run("a first connection that turns out not to block joins", func(t *testing.T) {
		w := startWaiter(t, fence, "ruby", "net-http")
		if why := agent.Attached(t, w.Name, "").Why; strings.Contains(why, "FIONREAD") {
			t.Skip(why)
		}
		if w.exchange(t, "/first") {
			t.Error("its first call had a header")
		}
		for conn := w.held.Conn; !w.exchange(t, "/later") || w.held.Conn != conn; {
			if w.held.Conn != conn || w.printed > 100*len(firstHalf+secondHalf) {
				t.Fatal("no call on its first connection had a header")
			}
		}
	})

	t.Run("a server that greets takes over a port", func(t *testing.T) {
		w := clients[4]
		w.server.Close()
		w.greeter.Close()
		var err error
		w.greeter, err = net.Listen("tcp", w.server.Addr().String())
		h.Check(t, err)
		w.greeting, w.greeted = smtpGreeting, smtpGreeting
		beforeGreeting.disturb(t, []*waiter{w}, eachWaiter(stopAndContinue))
	})
}
