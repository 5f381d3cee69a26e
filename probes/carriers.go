package probes

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/cgroup"
)

const (
	headerFeature = "header insertion"
	optionFeature = "TCP option"
)

// carriers holds the programs that put context on the wire, and the cgroups that they are attached to.
type carriers struct {
	// fionread, header and option say why the self-test failed and why each carrier is off, or are nil.
	fionread, header, option error
	programs                 []*ebpf.Program
	sockhash                 *ebpf.Map
	answers                  answers
	// forAll is set once one cgroup covers every selected process. Otherwise each brings its own.
	forAll  bool
	cgroups map[string]*attachedCgroup
	// adopter is nil if there is no carrier to give.
	adopter   *adopter
	callbacks map[string]*ebpf.Program
}

type attachedCgroup struct {
	links []io.Closer
	users int
}

func (t *Tracer) loadCarriers() {
	c, mode := &t.carriers, t.options.Propagation
	c.cgroups = map[string]*attachedCgroup{}
	turnedOff := fmt.Errorf("turned off by --propagation %s", mode)
	remedy := func(err error, otherwise string) string {
		switch {
		case errors.Is(err, turnedOff):
			return "use --propagation auto"
		case errors.Is(err, cgroup.ErrNoV2):
			return "mount cgroup v2"
		case errors.Is(err, os.ErrPermission):
			return "grant CAP_NET_ADMIN"
		}
		return otherwise
	}

	c.header, c.option = cgroup.ErrNoV2, cgroup.ErrNoV2
	noAnswers := cgroup.ErrNoV2
	if t.hierarchy != nil && t.settings.Header {
		c.header, noAnswers = t.loadHeaderCarrier(), c.answers.load(t.loader, t.log)
	}
	// Options are read even if none are sent.
	if t.hierarchy != nil && mode != "off" {
		var programs map[string]*ebpf.Program
		if programs, c.option = t.loader.Load(bpf.UsProgUsTcpOption); c.option == nil {
			c.programs = append(c.programs, programs[bpf.UsProgUsTcpOption])
		}
	}
	if !t.settings.Header {
		c.header, noAnswers = turnedOff, turnedOff
	}
	if !t.settings.Option {
		c.option = turnedOff
	}

	if t.optional(report.Feature{
		Name: headerFeature, Detail: "traceparent is added to plaintext requests",
		Lost:   "calls join their traces only at servers that an agent traces",
		Remedy: remedy(c.header, "use a kernel built with CONFIG_BPF_STREAM_PARSER and CONFIG_CGROUP_BPF"),
	}, c.header) {
		t.optional(report.Feature{
			Name: "FIONREAD", Detail: "right on sockets in the sockhash, so any program can get a header",
			Lost:   "only Go, Node, CPython and curl get a header; other programs get the TCP option",
			Remedy: "use a kernel without this regression, and keep the loopback interface up",
		}, c.fionread)
	}
	t.optional(report.Feature{
		Name: "helpers' headers", Detail: "Node, the JVM and .NET write traceparent where it cannot be inserted, as under TLS",
		Lost:   "their calls under TLS or on blocking sockets join their traces only at servers that an agent traces",
		Remedy: remedy(noAnswers, "use Linux 5.10 or later, built with CONFIG_CGROUP_BPF"),
	}, noAnswers)
	t.optional(report.Feature{
		Name: optionFeature, Detail: "carries context for programs that get no header",
		Lost:   "calls that get no header join their traces only within this node",
		Remedy: remedy(c.option, "use Linux 5.10 or later"),
	}, c.option)
}

func (t *Tracer) loadHeaderCarrier() error {
	programs, err := t.loader.Load(bpf.UsProgUsMembership, bpf.UsProgUsInject)
	if err != nil {
		return err
	}
	sockhash, err := t.loader.Map(bpf.UsMapUsSockhash)
	if err != nil {
		return err
	}
	again, err := t.loader.Map(bpf.UsMapUsAgain)
	if err == nil {
		err = again.Put(uint32(0), programs[bpf.UsProgUsInject])
	}
	if err != nil {
		return err
	}
	// This lasts as long as the map, which lets its sockets go when the agent ends.
	if err := link.RawAttachProgram(link.RawAttachProgramOptions{
		Target: sockhash.FD(), Program: programs[bpf.UsProgUsInject], Attach: ebpf.AttachSkMsgVerdict,
	}); err != nil {
		return err
	}
	t.carriers.sockhash = sockhash
	t.carriers.programs = append(t.carriers.programs, programs[bpf.UsProgUsMembership])
	return nil
}

// attachForAll attaches to the one cgroup that holds all that can be selected. If that fails, the carriers
// are off.
func (c *carriers) attachForAll(t *Tracer, dir string) {
	err := c.use(dir)
	c.forAll = true
	if err == nil {
		return
	}
	t.log.Warn("context will not leave this node", "error", err)
	c.header, c.option = err, err
	for i := range t.features {
		if f := &t.features[i]; f.Available && (f.Name == headerFeature || f.Name == optionFeature) {
			f.Available, f.Detail = false, err.Error()
			f.Lost = "traces join only within this node"
			f.Remedy = "find the program that holds this cgroup's sock_ops hook alone, with bpftool cgroup tree"
		}
	}
}

// use attaches the programs to a cgroup, or notes one more user.
func (c *carriers) use(dir string) error {
	if c.cgroups[dir] == nil {
		links, err := c.attach(dir)
		if err != nil {
			return fmt.Errorf("attach to the cgroup %s: %w", dir, err)
		}
		c.cgroups[dir] = &attachedCgroup{links: links}
	}
	c.cgroups[dir].users++
	return nil
}

func (c *carriers) attach(dir string) ([]io.Closer, error) {
	target, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	defer target.Close()
	var links []io.Closer
	for name, program := range c.callbacks {
		if l, err := link.AttachRawLink(link.RawLinkOptions{Target: int(target.Fd()), Program: program, Attach: callbackHooks[name]}); err == nil {
			links = append(links, l)
		}
	}
	for _, program := range c.programs {
		// A link, because it ends with the agent however that ends.
		l, err := link.AttachRawLink(link.RawLinkOptions{
			Target: int(target.Fd()), Program: program, Attach: ebpf.AttachCGroupSockOps,
		})
		if err != nil {
			return nil, errors.Join(err, closeAll(links))
		}
		links = append(links, l)
	}
	return append(links, c.answers.attach(target)...), nil
}

// release undoes one use, and returns what is then to be closed.
func (c *carriers) release(dir string) []io.Closer {
	attached := c.cgroups[dir]
	if attached == nil {
		return nil
	}
	if attached.users--; attached.users > 0 {
		return nil
	}
	delete(c.cgroups, dir)
	return attached.links
}

func (c *carriers) links() []io.Closer {
	var links []io.Closer
	for _, attached := range c.cgroups {
		links = append(links, attached.links...)
	}
	return links
}

// withdraw takes out of the sockhash the sockets of every process that runs the same executable as pid.
func (t *Tracer) withdraw(pid uint32) {
	exeOf := func(pid uint32) bpf.UsExe {
		p, _ := t.kernelState(pid)
		return p.Exe
	}
	asker := exeOf(pid)
	if t.carriers.sockhash == nil || asker.Size == 0 {
		return
	}
	for _, sk := range keysOf[uint64](t.carriers.sockhash) {
		if conn, ok := t.checkConn(sk, 0); ok && exeOf(conn.Pid) == asker {
			_ = t.carriers.sockhash.Delete(sk) // It may have closed meanwhile.
		}
	}
	t.log.Info("a program asked for FIONREAD, which this kernel gets wrong in the sockhash; it gets no more headers", "pid", pid)
}

// carrierOf says how the context of a process's calls leaves it, and why.
func (t *Tracer) carrierOf(pid uint32, e *exe) (carrier, why string) {
	state, _ := t.kernelState(pid)
	why = t.whyNoHeader(state, e)
	switch {
	case why == "" && state.Withheld&bpf.UsWithheldWITHHELD_NO_CALLBACKS != 0:
		return "header", "but not on a connection that could not be taken out of the sockhash in time, as one that is older than the agent before Linux 6.12"
	case why == "" && state.Withheld != 0:
		return "header", "its first connections to a destination get the next carrier, until it is seen to speak first there"
	case why == "":
		return "header", "its sockets can be added to the sockhash safely"
	case t.carriers.option == nil:
		return "tcp-option", why
	case t.carriers.option.Error() == why:
		return "same-node", why
	}
	return "same-node", why + "; no TCP option either: " + t.carriers.option.Error()
}

func (t *Tracer) whyNoHeader(state bpf.UsProcess, e *exe) string {
	switch {
	case t.carriers.header != nil:
		return t.carriers.header.Error()
	case e == nil:
		return "its executable has not been inspected"
	case !t.mayGetHeader(e):
		return "FIONREAD cannot be trusted in this kernel's sockhash, and this program may ask for it"
	case t.askedFIONREAD(e.key):
		return "it asked for FIONREAD, which cannot be trusted in this kernel's sockhash"
	case state.Tunnels:
		return "it serves CONNECT, so what it sends may be a tunnel's bytes"
	case state.Withheld&bpf.UsWithheldWITHHELD_BLOCKS != 0:
		return "it blocks on its sockets, or may, so at most the first call on a connection gets a header"
	}
	return ""
}
