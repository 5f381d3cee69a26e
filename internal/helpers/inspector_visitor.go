package helpers

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"strconv"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/net/websocket"
	"golang.org/x/sys/unix"
)

const (
	// staleAfter is how old the agent's checks may be. They are older if it was stopped.
	staleAfter = 2 * time.Second
	// longestWait is how long a visitor waits for the agent or the inspector. While it has a session, Node does not exit.
	longestWait = 500 * time.Millisecond
	// idleLooks is how often a process must have been seen with nothing to do, to be sure that it is not going to act.
	idleLooks = 50

	mainContext = 1
	// loader stays in the process, and every later agent reads it. It has a queue, as two agents may be attaching at
	// once, and the last helper that was compiled.
	loader           = `Symbol.for("underspan.loader")`
	deliveringScript = `(...delivery) => {
  if (!(` + loader + ` in process)) Object.defineProperty(process, ` + loader + `, { value: { deliveries: [] } });
  process[` + loader + `].deliveries.push(delivery);
}`
)

// A visitor takes over here, so that any program which links this package can start one of itself.
func init() {
	if len(os.Args) != 3 || os.Args[0] != VisitorName {
		return
	}
	// systemd sends the first to all that is left of a unit.
	signal.Ignore(unix.SIGTERM, unix.SIGINT, unix.SIGHUP)
	if err := runVisitor(os.Args[1], os.Args[2]); err != nil {
		os.Exit(1)
	}
	os.Exit(0)
}

type visitor struct {
	nodeTarget
	errand
	agent net.Conn
	news  *json.Encoder
	reply *json.Decoder
	// dir is that of the lifeline, and has the name by which the process knows it.
	dir, fifo *os.File
}

func runVisitor(pid, dir string) (err error) {
	v := &visitor{dir: os.NewFile(directoryDescriptor, dir)}
	v.target = &target{Process: Process{Dir: os.NewFile(processDescriptor, pid)}}
	if v.PID, err = strconv.Atoi(pid); err != nil {
		return err
	}
	if v.proc, err = procfs.NewProc(v.PID); err != nil {
		return err
	}
	mark := v.markName()
	defer removeMarked(v.dir, mark)
	var errs [4]error
	errs[0] = os.WriteFile("/proc/self/comm", []byte(VisitorName), 0)
	v.agent, errs[1] = net.FileConn(os.NewFile(agentDescriptor, "agent"))
	v.memory, errs[2] = os.Open(v.procPath("mem"))
	v.fifo, errs[3] = os.OpenFile(pathOf(v.dir)+"/"+nodeLifeline, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err := errors.Join(errs[:]...); err != nil {
		return err
	}
	v.news, v.reply = json.NewEncoder(v.agent), json.NewDecoder(v.agent)
	if err := v.ask(visitorNews{}, &v.errand, longestVisit); err != nil {
		return err
	}

	err = v.open(mark)
	if err == nil {
		err = v.attend()
	}
	// The agent's own attempt fails on the mark.
	removeMarked(v.dir, mark)
	end := visitorNews{Done: true, Postponed: errors.Is(err, ErrPostponed)}
	if err != nil {
		end.Error = err.Error()
	}
	_ = v.agent.SetDeadline(time.Now().Add(longestWait)) // It is open.
	return v.news.Encode(end)
}

func (v *visitor) ask(news visitorNews, reply any, limit time.Duration) error {
	_ = v.agent.SetDeadline(time.Now().Add(limit)) // It is open.
	if err := v.news.Encode(news); err != nil {
		return err
	}
	return v.reply.Decode(reply)
}

// open sends the signal, if the errand has one.
func (v *visitor) open(mark string) error {
	if !v.Signal {
		return nil
	}
	if err := writeReadable(v.dir, mark, nil); err != nil {
		return postponed(err.Error())
	}
	if time.Since(v.Checked) > staleAfter {
		return postponed("the agent was held up between its checks and the signal")
	}
	if err := v.signal(unix.SIGUSR1); err != nil {
		return fmt.Errorf("send it SIGUSR1, which needs CAP_KILL: %w", err)
	}
	return nil
}

// attend returns once the helper has started or is not going to, and the inspector is as it should be. While the
// process is blocked that takes any time, since the inspector opens whenever it goes on.
func (v *visitor) attend() error {
	var visited string
	for began, looks := time.Now(), 0; looks < idleLooks; time.Sleep(min(time.Millisecond+time.Since(began)/8, 250*time.Millisecond)) {
		started := v.helperHasStarted()
		state, err := v.Inspector.state(v.memory)
		switch {
		case err != nil:
			return err
		case state.id != "" && state.id != visited && (v.Close || visited == ""):
			// The thread that took the signal wakes the event loop twice. After the closing, that would open it again.
			if v.Signal && !v.awaitsSignal(v.Inspector) && time.Since(began) < staleAfter {
				continue
			}
			if err := v.visit(state, visited == ""); err == nil {
				visited = state.id
			} else if !v.Close {
				return postponed("its inspector refused a session: " + err.Error())
			}
		case state.open && v.Close || state.pending:
		case started:
			return nil
		default:
			if idle, _ := v.mainThread(v.Inspector); idle || visited != "" && time.Since(began) > longestVisit {
				looks++
			}
		}
	}
	if visited == "" {
		return postponed("its inspector did not open; another process may have taken the port")
	}
	return errors.New("its helper did not start; it needs /dev/null, and to read " + v.dir.Name())
}

// helperHasStarted reports whether the byte in the lifeline has been read.
func (v *visitor) helperHasStarted() bool {
	waiting, err := unix.IoctlGetInt(int(v.fifo.Fd()), unix.TIOCINQ)
	return err == nil && int32(waiting) == 0
}

// visit has the inspector load the helper or only close itself. What has been sent is done also if the process is
// blocked until after the session.
func (v *visitor) visit(state inspectorState, load bool) error {
	conn, err := net.DialTimeout("tcp", netip.AddrPortFrom(v.Host, state.port).String(), longestWait)
	if err != nil {
		return err
	}
	defer conn.Close()
	// Without an answer, the request may become a span.
	_ = v.ask(visitorNews{From: endOf(conn.LocalAddr()), To: endOf(conn.RemoteAddr())}, new(bool), longestWait)
	config, err := websocket.NewConfig("ws://localhost/"+state.id, "http://localhost")
	if err != nil {
		return err
	}
	_ = conn.SetDeadline(time.Now().Add(startup)) // It is open.
	session, err := websocket.NewClient(config, boundedConn{io.LimitReader(conn, maxAnswer), conn})
	if err != nil {
		return err
	}
	send := func(method string, params map[string]any) error {
		return websocket.JSON.Send(session, map[string]any{"id": 1, "method": method, "params": params})
	}
	// evaluate waits for the end of the session if there is to be one, and otherwise for the answers to both messages.
	evaluate := func(expression string) (finished bool, err error) {
		if err := send("Runtime.evaluate", map[string]any{"expression": expression, "includeCommandLineAPI": true, "silent": true}); err != nil {
			return false, err
		}
		_ = conn.SetReadDeadline(time.Now().Add(longestWait))
		for answers := 0; err == nil && (v.Close || answers < 2); answers++ {
			err = websocket.Message.Receive(session, new([]byte))
		}
		return !errors.Is(err, os.ErrDeadlineExceeded), nil
	}
	if load {
		// V8 keeps each text that it has compiled, and compiles each argument. So the helper is one by itself, which is
		// the same from every agent of this version.
		if err := send("Runtime.callFunctionOn", map[string]any{
			"executionContextId": mainContext, "functionDeclaration": deliveringScript, "silent": true,
			"arguments": []map[string]any{{"value": nodeHelper}, {"value": v.dir.Name()}},
		}); err != nil {
			return err
		}
		if finished, err := evaluate(v.loadingScript()); finished || err != nil || !v.Close {
			return err
		}
	}
	// The event loop does not turn, so this interrupts it. If the sending fails, it has been closed meanwhile.
	_, _ = evaluate(v.closingScript())
	return nil
}

type boundedConn struct {
	io.Reader
	io.WriteCloser
}

func (e errand) closingScript() string {
	switch {
	case !e.Close:
		return ""
	case e.AnyPort:
		// Node would ask for the same port next time, which by then may be any connection's.
		return "process._debugEnd(); process.debugPort = 0;"
	}
	return "process._debugEnd();"
}

// loadingScript waits for a whole turn of the event loop. The inspector may interrupt the application anywhere, and if
// it has been opened that way, the loop has yet to act on the signal too.
func (e errand) loadingScript() string {
	return fmt.Sprintf(`((require, { setImmediate }, loader) => {
  const [source, directory] = loader.deliveries.shift();
  setImmediate(() => setImmediate(() => {
    try {
      %s
      if (loader.source !== source) Object.assign(loader, { source, start: require("vm").runInThisContext(source, "underspan-helper") });
      loader.start(require, undefined, directory);
    } catch {}
  }));
})(require, require("timers"), process[%s])`, e.closingScript(), loader)
}
