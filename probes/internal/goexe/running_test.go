package goexe

import (
	"bytes"
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"testing"

	"golang.org/x/sys/unix"
)

// TestRunningProgram stops the target at its system calls and probe sites, follows the pointers that the
// BPF programs follow, and compares what it finds with what the target says in its messages.
func TestRunningProgram(t *testing.T) {
	for _, b := range builds() {
		if b.arch == runtime.GOARCH {
			t.Run(b.String(), func(t *testing.T) { follow(t, b.path(t, true)) })
		}
	}
}

// stop is a stopped thread's registers.
type stop struct {
	pc, sp, g uint64
	// args are those of a Go function; call, buf and size those of a system call.
	args            [argRegisters]uint64
	call, buf, size uint64
}

type tracee struct {
	*testing.T
	exe  *Exe
	mem  *os.File
	bias uint64
	// sites are the checks by address, and saved is the code that a breakpoint replaces.
	sites map[uint64]func(stop)
	saved map[uint64][]byte
	// lasting breakpoints stay when hit. No hit is missed as long as one thread runs Go code at a time.
	lasting   bool
	onSyscall func(tid int, s stop)

	roundTrip, spawn uint64
	// What the latest probes found.
	caller, buffer           uint64
	callContext, dialContext []uint64

	inCall map[int]bool
	seen   map[string]int
}

// trace runs a program to its end, after prepare has set its breakpoints.
func trace(t *testing.T, path string, env []string, prepare func(p *tracee, pid int, f *elf.File)) *tracee {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	cmd := exec.Command(path)
	cmd.Env = append(os.Environ(), env...)
	cmd.Stderr, cmd.SysProcAttr = os.Stderr, &unix.SysProcAttr{Ptrace: true, Setpgid: true}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	defer cmd.Process.Kill() //nolint:errcheck // It has ended unless the test failed.
	pid := cmd.Process.Pid
	must(unix.Wait4(pid, nil, unix.WALL, nil))
	must(0, unix.PtraceSetOptions(pid, unix.PTRACE_O_TRACECLONE|unix.PTRACE_O_TRACESYSGOOD|unix.PTRACE_O_EXITKILL))

	p := &tracee{T: t, exe: inspectPath(t, path), mem: must(os.Open(fmt.Sprintf("/proc/%d/mem", pid)))}
	p.inCall, p.seen = map[int]bool{}, map[string]int{}
	defer p.mem.Close()
	p.findBias(pid)
	f := must(elf.Open(path))
	defer f.Close()
	p.saved = map[uint64][]byte{}
	prepare(p, pid, f)
	p.run(pid)
	return p
}

func follow(t *testing.T, path string) {
	p := trace(t, path, nil, (*tracee).findSites)
	for what, least := range map[string]int{"dial": 1, "roundTrip": 3, "spawn": 1, "request written": 3, "request read": 3, "response written": 3} {
		if p.seen[what] < least {
			t.Errorf("%s: seen %d times, want at least %d", what, p.seen[what], least)
		}
	}
}

func (p *tracee) findBias(pid int) {
	const atEntry = 9
	for auxv := must(os.ReadFile(fmt.Sprintf("/proc/%d/auxv", pid))); len(auxv) >= 16; auxv = auxv[16:] {
		if le.Uint64(auxv) == atEntry {
			p.bias = le.Uint64(auxv[8:]) - p.exe.Entry
		}
	}
}

func (p *tracee) findSites(pid int, f *elf.File) {
	p.onSyscall = p.atSyscall
	dial := p.bias + address(f, p.exe.Dial)
	p.roundTrip, p.spawn = p.bias+address(f, p.exe.Client.RoundTrip), p.bias+address(f, p.exe.Spawn)
	p.sites = map[uint64]func(stop){dial: p.atDial, p.roundTrip: p.atRoundTrip, p.spawn: p.atSpawn}
	p.arm(pid, dial)
	p.arm(pid, p.roundTrip)
}

// arm sets a breakpoint.
func (p *tracee) arm(tid int, addr uint64) {
	if p.saved[addr] == nil {
		p.saved[addr] = p.bytes(addr, uint64(len(breakpoint)))
	}
	must(unix.PtracePokeText(tid, uintptr(addr), breakpoint))
}

// stepOver runs the instruction that a breakpoint had replaced, and sets that again.
func (p *tracee) stepOver(tid int, addr uint64) {
	for status := unix.WaitStatus(0); status.StopSignal() != unix.SIGTRAP; {
		if unix.PtraceSingleStep(tid) != nil {
			return // The program has ended.
		}
		must(unix.Wait4(tid, &status, unix.WALL, nil))
	}
	p.arm(tid, addr)
}

func (p *tracee) run(pid int) {
	// Once a thread is let into exit_group, the memory can vanish under a check of another thread's stop.
	exiting := false
	for tid, signal := pid, unix.Signal(0); ; {
		_ = unix.PtraceSyscall(tid, int(signal)) // It fails for a thread that has ended.
		var status unix.WaitStatus
		tid = must(unix.Wait4(-pid, &status, unix.WALL, nil))
		if tid == pid && !status.Stopped() {
			if status.ExitStatus() != 0 {
				p.Errorf("the target ended with wait status %#x", status)
			}
			return
		}
		signal = 0
		var regs unix.PtraceRegs
		if exiting || !status.Stopped() || unix.PtraceGetRegs(tid, &regs) != nil {
			continue
		}
		switch s := newStop(&regs); status.StopSignal() {
		case unix.SIGTRAP | 0x80:
			exiting = s.call == unix.SYS_EXIT_GROUP
			p.onSyscall(tid, s)
		case unix.SIGTRAP:
			if check := p.sites[s.pc]; check != nil {
				check(s)
				must(unix.PtracePokeText(tid, uintptr(s.pc), p.saved[s.pc]))
				regs.SetPC(s.pc)
				must(0, unix.PtraceSetRegs(tid, &regs))
				if p.lasting {
					p.stepOver(tid, s.pc)
				}
			}
		case unix.SIGSTOP: // A new thread.
		default:
			signal = status.StopSignal()
		}
	}
}

// bytes gives zeros for memory that cannot be read, as the kernel's helper does.
func (p *tracee) bytes(addr, n uint64) []byte {
	b := make([]byte, n)
	_, _ = p.mem.ReadAt(b, int64(addr))
	return b
}

// chase adds each offset in turn, and loads the word there.
func (p *tracee) chase(addr uint64, offsets ...uint32) uint64 {
	for _, offset := range offsets {
		addr = le.Uint64(p.bytes(addr+uint64(offset), 8))
	}
	return addr
}

// ancestry lists a context and its parents, then whatever is past the root.
func (p *tracee) ancestry(ctx uint64) (chain []uint64) {
	for ; len(chain) < 16; ctx = p.chase(ctx, 8) {
		chain = append(chain, ctx)
	}
	return chain
}

func (p *tracee) expect(ok bool, fact string) {
	p.Helper()
	if !ok {
		p.Error("untrue:", fact)
	}
}

func (p *tracee) atDial(s stop) {
	p.seen["dial"]++
	p.dialContext = p.ancestry(s.args[2])
}

func (p *tracee) atRoundTrip(s stop) {
	p.seen["roundTrip"]++
	c := p.exe.Client
	p.caller = p.chase(s.g, p.exe.G.Goid)
	p.buffer = p.chase(s.args[0], c.ConnWriter, c.WriterBuf)
	p.callContext = p.ancestry(p.chase(s.args[1], c.Request, c.RequestCtx+8))
}

func (p *tracee) atSpawn(s stop) {
	p.seen["spawn"]++
	g, child := p.exe.G, s.args[1]
	parent := p.chase(s.g, g.M, g.MCurg, g.Goid)
	p.expect(parent != 0 && p.chase(child, g.Goid) != 0 && p.chase(child, g.Goid) != parent, "both goroutines have their IDs")
	p.expect(g.ParentGoid == 0 || p.chase(child, g.ParentGoid) == parent, "m.curg is the parent")
	p.expect(p.chase(child, g.M) == 0, "the new goroutine is not running")
}

func (p *tracee) atSyscall(tid int, s stop) {
	if s.call != unix.SYS_READ && s.call != unix.SYS_WRITE {
		return
	}
	ended := p.inCall[tid]
	p.inCall[tid] = !ended
	_, header, found := bytes.Cut(p.bytes(s.buf, min(s.size, 256)), []byte("\r\nA: "))
	// A read has its message as it ends, and a write as it begins.
	if !found || ended != (s.call == unix.SYS_READ) {
		return
	}
	var role string
	var ctx, goid uint64
	must(fmt.Sscan(string(header), &role, &ctx, &goid))

	g := p.exe.G
	p.expect(p.chase(s.g, g.M, g.MCurg) == s.g, "the g register holds the running goroutine")
	p.expect(p.chase(s.g, g.StackLo) < s.sp && s.sp < p.chase(s.g, g.StackHi), "it runs on its own stack")
	conn, server := p.conn(s), p.exe.Server
	switch {
	case s.call == unix.SYS_READ && role == "calling":
		p.seen["request read"]++
		p.expect(conn != 0, "a serving goroutine reads the request")
	case s.call == unix.SYS_WRITE && role == "serving":
		p.seen["response written"]++
		p.expect(p.chase(s.g, g.Goid) == goid, "the handler's goroutine writes the response")
		p.expect(p.chase(conn, server.ConnCurReq, server.ResponseCancel, 8) == ctx, "response.cancelCtx holds the request's context")
		p.expect(p.chase(conn, server.ConnCancel, 8) == p.chase(ctx, 8), "conn.cancelCtx holds that context's parent")
	case s.call == unix.SYS_WRITE && role == "calling":
		p.seen["request written"]++
		p.expect(conn == 0, "a client's goroutine does not look like a server's")
		p.expect(p.caller == goid, "roundTrip runs on the caller's goroutine")
		p.expect(p.buffer == s.buf, "the request is written from the persistConn's buffer")
		p.expect(slices.Contains(p.callContext, ctx), "the request's context leads to the caller's")
		p.expect(p.dialContext == nil || slices.Contains(p.dialContext, ctx), "the dial's context leads to the caller's")
		p.dialContext = nil
		p.arm(tid, p.roundTrip)
		p.arm(tid, p.spawn)
	}
}

// conn returns the *http.conn that the stopped goroutine serves, or 0.
func (p *tracee) conn(s stop) uint64 {
	g, server := p.exe.G, p.exe.Server
	if p.chase(s.g, g.StartPC) != p.bias+server.Goroutine {
		return 0
	}
	conn := p.chase(p.chase(s.g, g.StackHi)-uint64(server.ConnDepth), 0)
	p.expect(conn != 0 && p.chase(conn, server.ConnReader, server.ReaderConn) == conn, "the conn is at the top of the stack")
	return conn
}
