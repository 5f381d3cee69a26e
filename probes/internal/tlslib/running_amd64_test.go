package tlslib

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/testenv"
)

const nodeScript = `
const tls = require("tls"), pem = require("fs").readFileSync(process.argv[1]);
process.kill(process.pid, "SIGSTOP");
const server = tls.createServer({ key: pem, cert: pem }, (s) => s.once("data", (d) => s.end(d)));
server.listen(0, "127.0.0.1", () => {
	const c = tls.connect(server.address().port, "127.0.0.1", { rejectUnauthorized: false }, () => c.write("hello"));
	c.on("data", () => process.exit(0));
});`

func writePEM(t *testing.T) string {
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), DNSNames: []string{"localhost"}}
	file := filepath.Join(t.TempDir(), "pem")
	check(t, os.WriteFile(file, slices.Concat(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(key))}),
	), 0o600))
	return file
}

// TestRunning puts breakpoints where probes would go, in real libraries at work. UNDERSPAN_TEST_TLS_LIBRARIES may
// list more of them.
func TestRunning(t *testing.T) {
	talk, pem := compile(t, "gcc testdata/talk.c -ldl"), writePEM(t)
	for _, name := range append([]string{"libssl.so.3", "libgnutls.so.30"}, filepath.SplitList(os.Getenv("UNDERSPAN_TEST_TLS_LIBRARIES"))...) {
		t.Run(name, func(t *testing.T) {
			if !filepath.IsAbs(name) {
				name = installed(t, name)
			}
			cmd := exec.Command(talk, name, pem)
			cmd.Env = []string{"LD_LIBRARY_PATH=" + filepath.Dir(name)}
			debug(t, name, cmd)
		})
	}
	t.Run("node", func(t *testing.T) {
		node := must(filepath.EvalSymlinks(testenv.Tool(t, "node")))
		file := node
		if must(inspectPath(node)) == nil {
			file = installed(t, "libssl.so.3")
		}
		debug(t, file, exec.Command(node, "-e", nodeScript, pem))
	})
}

// call is one that the application has made and that has not come back.
type call struct {
	name             string
	start            syscall.PtraceRegs
	back             uint64
	entries, returns int
	result           uint64
}

// debugger traces the main thread of a process.
type debugger struct {
	t   *testing.T
	pid int
	// firsts holds the start of every function that an application may call, probed or not.
	firsts  map[uint64]Function
	entries map[uint64]Function
	returns map[uint64]bool
	saved   map[uint64][]byte
	calls   []*call
	done    map[Op]int
}

func debug(t *testing.T, file string, cmd *exec.Cmd) {
	lib, err := inspectPath(file)
	check(t, err)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	cmd.SysProcAttr, cmd.Stderr = &syscall.SysProcAttr{Ptrace: true, Pdeathsig: syscall.SIGKILL}, os.Stderr
	check(t, cmd.Start())
	defer func() { _, _ = cmd.Process.Kill(), cmd.Wait() }()
	defer time.AfterFunc(time.Minute, func() { _ = cmd.Process.Kill() }).Stop()

	d := &debugger{
		t: t, pid: cmd.Process.Pid, firsts: map[uint64]Function{}, entries: map[uint64]Function{},
		returns: map[uint64]bool{}, saved: map[uint64][]byte{}, done: map[Op]int{},
	}
	status := d.wait()
	for signal := 0; status.Stopped(); {
		check(t, syscall.PtraceCont(d.pid, signal))
		switch status, signal = d.wait(), 0; status.StopSignal() {
		case syscall.SIGSTOP:
			d.arm(file, lib)
		case syscall.SIGTRAP:
			d.hit()
		default:
			signal = int(status.StopSignal())
		}
	}
	isNode := cmd.Args[1] == "-e" // It leaves the handshake to SSL_read.
	if status.ExitStatus() != 0 || d.done[Read] == 0 || d.done[Write] == 0 || d.done[Handshake] == 0 && !isNode {
		t.Errorf("status %#x, calls by kind %v", status, d.done)
	}
	t.Logf("%s %q: calls by kind %v", lib.Name, names(lib), d.done)
}

func (d *debugger) wait() (status syscall.WaitStatus) {
	must(syscall.Wait4(d.pid, &status, 0, nil))
	return status
}

func (d *debugger) arm(file string, lib *Library) {
	var base uint64
	for line := range strings.Lines(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/maps", d.pid))))) {
		if strings.Contains(line, " r-xp ") && strings.HasSuffix(line, file+"\n") {
			var start, offset uint64
			must(fmt.Sscanf(line, "%x-%x r-xp %x", &start, new(uint64), &offset))
			base = start - offset
			break // V8 maps a part of its executable again.
		}
	}
	f := must(os.Open(file))
	defer f.Close()
	p := must(openProgram(f))
	for _, c := range candidates {
		if addr, ok := p.symbols[c.Name]; ok {
			d.firsts[d.breakAt(base+must(p.From(addr, 0)).Offset)] = c
		}
	}
	for _, f := range lib.Functions {
		d.entries[d.breakAt(base+f.Entry)] = f
	}
	for _, offset := range lib.Returns {
		d.returns[d.breakAt(base+offset)] = true
	}
}

func (d *debugger) peek(addr uint64, n int) []byte {
	p := make([]byte, n)
	must(syscall.PtracePeekText(d.pid, uintptr(addr), p))
	return p
}

func (d *debugger) breakAt(addr uint64) uint64 {
	if d.saved[addr] == nil {
		d.saved[addr] = d.peek(addr, 1)
	}
	must(syscall.PtracePokeText(d.pid, uintptr(addr), []byte{0xcc}))
	return addr
}

func (d *debugger) hit() {
	var r syscall.PtraceRegs
	check(d.t, syscall.PtraceGetRegs(d.pid, &r))
	r.Rip--
	d.observe(r)
	check(d.t, syscall.PtraceSetRegs(d.pid, &r))
	must(syscall.PtracePokeText(d.pid, uintptr(r.Rip), d.saved[r.Rip]))
	check(d.t, syscall.PtraceSingleStep(d.pid))
	d.wait()
	d.breakAt(r.Rip)
}

// observe holds what the probes would see against the truth: a call's first instruction, and its return address.
func (d *debugger) observe(r syscall.PtraceRegs) {
	top := func() *call {
		if len(d.calls) == 0 {
			return &call{}
		}
		return d.calls[len(d.calls)-1]
	}
	if c := top(); r.Rip == c.back && r.Rsp == c.start.Rsp+8 {
		if c.entries != 1 || c.returns != 1 || c.result != r.Rax {
			d.t.Errorf("%s: %d entries, %d returns, result %#x for %#x", c.name, c.entries, c.returns, c.result, r.Rax)
		}
		d.done[d.firsts[c.start.Rip].Op]++
		d.calls = d.calls[:len(d.calls)-1]
	}
	// A tail call goes on with the same call.
	if f, ok := d.firsts[r.Rip]; ok && top().start.Rsp != r.Rsp {
		d.calls = append(d.calls, &call{name: f.Name, start: r, back: d.breakAt(le.Uint64(d.peek(r.Rsp, 8)))})
	}
	c := top()
	if f, ok := d.entries[r.Rip]; ok {
		c.entries++
		arguments := map[Op]int{Handshake: 1, Read: 3, Write: 3, ReadEx: 4, WriteEx: 4}[f.Op]
		got, want := []uint64{r.Rdi, r.Rsi, r.Rdx, r.Rcx}, []uint64{c.start.Rdi, c.start.Rsi, c.start.Rdx, c.start.Rcx}
		if r.Rsp+uint64(f.EntryDepth) != c.start.Rsp || !slices.Equal(got[:arguments], want[:arguments]) {
			d.t.Errorf("%s: arguments %x at depth %d, want %x at %d", f.Name, got, c.start.Rsp-r.Rsp, want, f.EntryDepth)
		}
	}
	if d.returns[r.Rip] && r.Rsp == c.start.Rsp {
		c.returns, c.result = c.returns+1, r.Rax
	}
}
