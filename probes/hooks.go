package probes

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"

	"github.com/cilium/ebpf/btf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes/internal/bpf"
)

const (
	kprobes     = "kprobes"
	tracepoints = "tracepoints"
)

// hook puts a program on a kernel function or tracepoint.
type hook struct {
	program, target string
	attach          func(string, loaded) (link.Link, error)
	// optional is set if kernels that lack the target do not need it.
	optional bool
}

func onTracepoint(name string, l loaded) (link.Link, error) {
	return link.AttachRawTracepoint(link.RawTracepointOptions{Name: name, Program: l.program})
}

func onEntry(symbol string, l loaded) (link.Link, error) {
	return link.Kprobe(symbol, l.program, &link.KprobeOptions{Cookie: l.cookie})
}

func onReturn(symbol string, l loaded) (link.Link, error) {
	return link.Kretprobe(symbol, l.program, &link.KprobeOptions{Cookie: l.cookie})
}

var (
	// Exits come first, so that no process is selected whose end would be missed.
	baseHooks = []hook{
		{bpf.UsProgUsExit, "sched_process_exit", onTracepoint, false},
		{bpf.UsProgUsExec, "sched_process_exec", onTracepoint, false},
		{bpf.UsProgUsCgroupMove, "cgroup_attach_task", onTracepoint, false},
		{bpf.UsProgUsFork, "sched_process_fork", onTracepoint, false},
		{bpf.UsProgUsTcpDestroy, "tcp_destroy_sock", onTracepoint, false},
		{bpf.UsProgUsTcpState, "inet_sock_set_state", onTracepoint, false},
	}
	syscallHooks = []hook{
		{bpf.UsProgUsSysEnter, "sys_enter", onTracepoint, false},
		{bpf.UsProgUsSysExit, "sys_exit", onTracepoint, false},
	}
	socketHooks = []hook{
		{bpf.UsProgUsSendmsg, "inet_sendmsg", onEntry, false},
		{bpf.UsProgUsSendmsg, "inet6_sendmsg", onEntry, true},
		{bpf.UsProgUsCopy, "skb_copy_datagram_iter", onEntry, false},
		{bpf.UsProgUsReleaseSock, "release_sock", onEntry, false},
		{bpf.UsProgUsSendmsg, "unix_stream_sendmsg", onEntry, false},
		{bpf.UsProgUsSendpage, "unix_stream_sendpage", onEntry, true},
		{bpf.UsProgUsUnixSent, "sock_def_readable", onEntry, false},
		{bpf.UsProgUsUnixRead, "unix_stream_read_actor", onEntry, false},
		{bpf.UsProgUsUnixReadRet, "unix_stream_read_actor", onReturn, false},
		{bpf.UsProgUsUnixRead, "unix_stream_splice_actor", onEntry, false},
		{bpf.UsProgUsUnixReadRet, "unix_stream_splice_actor", onReturn, false},
		{bpf.UsProgUsConnect, "unix_stream_connect", onEntry, false},
		{bpf.UsProgUsConnectRet, "unix_stream_connect", onReturn, false},
		{bpf.UsProgUsConnectRet, "inet_stream_connect", onReturn, false},
		{bpf.UsProgUsUnixRelease, "unix_release", onEntry, false},
		{bpf.UsProgUsUdpReceived, "skb_consume_udp", onEntry, false},
		{bpf.UsProgUsUdpDestroy, "udp_destroy_sock", onEntry, false},
		{bpf.UsProgUsUdpDestroy, "udpv6_destroy_sock", onEntry, true},
		{bpf.UsProgUsWriteNull, "write_null", onEntry, false},
		{bpf.UsProgUsGetsockopt, "tcp_getsockopt", onEntry, true},
		{bpf.UsProgUsMmap, "uprobe_mmap", onEntry, true},
	}
	fionreadHook = hook{bpf.UsProgUsSockIoctl, "sock_ioctl", onEntry, false}
)

// attachHooks attaches all of hooks, or none.
func (t *Tracer) attachHooks(hooks []hook) error {
	var names []string
	for _, h := range hooks {
		names = append(names, h.program)
	}
	programs, err := t.loadPrograms(names...)
	if err != nil {
		return err
	}
	var links []io.Closer
	for _, h := range hooks {
		l, err := h.attach(h.target, programs[h.program])
		if h.optional && errors.Is(err, os.ErrNotExist) {
			continue
		}
		if err != nil {
			return errors.Join(fmt.Errorf("attach to %s: %w", h.target, err), closeAll(links))
		}
		links = append(links, l)
	}
	t.links = append(t.links, links...)
	return nil
}

// loadBase loads what every tier needs.
func (t *Tracer) loadBase() error {
	types, cache, err := t.kernelTypes()
	if err != nil {
		return err
	}
	t.loader, err = bpf.NewLoader(types, cache, t.options.mapSizes())
	for _, step := range []func() error{t.configure, t.openMaps, func() error { return t.attachHooks(baseHooks) }} {
		if err == nil {
			err = step()
		}
	}
	remedy := "use Linux 5.8 or later, built with CONFIG_BPF_EVENTS and not locked down for confidentiality"
	if errors.Is(err, unix.EPERM) {
		remedy = "run as root outside any user namespace, with a seccomp profile that allows bpf"
	}
	if err != nil {
		err = fmt.Errorf("cannot load the BPF programs: %w", err)
	}
	return t.record(report.Feature{
		Name: "base programs", Required: true, Detail: "ring buffer, process and TCP tracepoints", Remedy: remedy,
	}, err)
}

// kernelTypes also returns a cache that holds the types, if they are the kernel's own.
func (t *Tracer) kernelTypes() (types *btf.Spec, cache *btf.Cache, err error) {
	feature := report.Feature{
		Name: "BTF", Required: true, Detail: "built into the kernel",
		Remedy: "use a kernel built with CONFIG_DEBUG_INFO_BTF, or name this kernel's BTF file with --btf",
	}
	if path := t.options.BTF; path != "" {
		feature.Detail = "read from " + path
		feature.Remedy = "name a BTF or vmlinux file that was made for the running kernel"
		if types, err = btf.LoadSpec(path); err != nil {
			err = fmt.Errorf("cannot read BTF from %s: %w", path, err)
		}
	} else {
		cache = btf.NewCache()
		if types, err = cache.Kernel(); err != nil {
			err = fmt.Errorf("this kernel has no BTF: %w", err)
		}
	}
	return types, cache, t.record(feature, err)
}

func (t *Tracer) configure() error {
	t.dropSpares()
	found, err := t.calibrate()
	if err != nil {
		return err
	}
	o, s := t.options, &t.settings
	s.PidNamespace, s.PidLevel, s.RegsOffset = found.PidNamespace, found.PidLevel, found.RegsOffset
	s.AgentPid, s.RingSize = uint32(os.Getpid()), uint32(o.RingSize)
	s.Header = o.Propagation == auto || o.Propagation == "header"
	s.Option = o.Propagation == auto || o.Propagation == "tcp-option"
	if err := setPropagators(s, o.Propagators); err != nil {
		return err
	}
	if s.Header {
		t.carriers.fionread = testFIONREAD()
		s.FionreadBroken = t.carriers.fionread != nil
	}
	t.loader.Configure(s)
	return nil
}

// calibrate has the kernel describe one syscall of this process.
func (t *Tracer) calibrate() (found bpf.UsCalibration, err error) {
	result, err := t.loader.Map(bpf.UsMapUsCalibration)
	if err != nil {
		return found, err
	}
	found.Token = rand.Uint64() | 1<<63
	if err := result.Put(uint32(0), &found); err != nil {
		return found, err
	}
	programs, err := t.loader.Load(bpf.UsProgUsCalibrate)
	if err != nil {
		return found, err
	}
	defer t.loader.Drop(bpf.UsProgUsCalibrate)
	l, err := onTracepoint("sys_enter", loaded{program: programs[bpf.UsProgUsCalibrate]})
	if err != nil {
		return found, fmt.Errorf("attach to sys_enter: %w", err)
	}
	defer l.Close()

	_, _, _ = unix.RawSyscall(unix.SYS_GETPID, uintptr(found.Token), 0, 0) // It cannot fail.
	if err := result.Lookup(uint32(0), &found); err != nil {
		return found, err
	}
	// No kernel stack is larger, so anything else shows that the fields were read in the wrong place.
	if found.RegsOffset == 0 || found.RegsOffset > 128<<10 {
		return found, errors.New("the BTF does not describe this kernel")
	}
	return found, nil
}

func (t *Tracer) loadFrontEnd() error {
	err := errors.New("turned off by --hooks tracepoints")
	remedy := "use --hooks auto"
	if t.options.Hooks != tracepoints {
		remedy = "grant CAP_SYS_ADMIN, and use a kernel built with CONFIG_KPROBE_EVENTS"
		hooks := socketHooks
		if t.settings.FionreadBroken {
			hooks = append(slices.Clip(hooks), fionreadHook)
		}
		if err = haveProbes("kprobe"); err == nil {
			err = t.attachHooks(hooks)
		}
	}
	if t.options.Hooks == kprobes {
		remedy = "use --hooks auto, or grant CAP_SYS_ADMIN on a kernel built with CONFIG_KPROBE_EVENTS"
	}
	t.hooks = kprobes
	if missing := t.record(report.Feature{
		Name: kprobes, Required: t.options.Hooks == kprobes, Detail: "on the socket layer",
		Lost: "requests that pass through io_uring; and every syscall on the machine has a small overhead", Remedy: remedy,
	}, err); missing != nil || err == nil {
		return missing
	}

	t.hooks = tracepoints
	return t.record(report.Feature{
		Name: tracepoints, Required: true, Detail: "on syscall entry and exit",
		Remedy: "report this, with the output of underspan doctor --log-level debug",
	}, t.attachHooks(syscallHooks))
}
