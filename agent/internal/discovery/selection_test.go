package discovery

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/internal/event"
)

// family starts a shell that has a child and a grandchild, and returns all three.
func family(t *testing.T, shell string, files ...*os.File) []uint32 {
	cmd := exec.Command(shell, "-c", `echo $$; /bin/sh -c 'echo $$; /bin/sh -c "echo \$\$; read line"; :' 3>&-; :`)
	cmd.ExtraFiles = files
	p := agenttest.Start(t, cmd)
	return []uint32{p.LinePID(t), p.LinePID(t), p.LinePID(t)}
}

func copyOfShell(t *testing.T, name string) string {
	shell, err := os.ReadFile("/bin/sh")
	agenttest.Must(t, err)
	path, err := filepath.EvalSymlinks(agenttest.WriteFile(t, name, string(shell)))
	agenttest.Must(t, err)
	return path
}

func listen(t *testing.T) (*os.File, []uint16) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	agenttest.Must(t, err)
	defer listener.Close()
	file, err := listener.File()
	agenttest.Must(t, err)
	t.Cleanup(func() { file.Close() })
	return file, []uint16{listener.Addr().(*net.TCPAddr).AddrPort().Port()}
}

func TestSelectorsAddUpInsideTheFence(t *testing.T) {
	exe := copyOfShell(t, "shop-1.2")
	link := filepath.Join(t.TempDir(), "shop")
	agenttest.Must(t, os.Symlink(exe, link))
	socket, ports := listen(t)
	shop, server := family(t, link), family(t, "/bin/sh", socket)
	family(t, link, socket) // matches both, outside the fence
	script := agenttest.Idle(t, exec.Command(agenttest.WriteFile(t, "mailer", "#!/bin/sh\n"+agenttest.IdleScript))).PID
	both := append(shop[:3:3], server...)
	all := append(both[:6:6], script)

	for name, c := range map[string]struct {
		selection Selection
		want      []uint32
	}{
		"the fence alone": {Selection{Everything: true}, all},
		"PID":             {Selection{PIDs: shop[1:2]}, shop[1:]},
		"port":            {Selection{Ports: ports}, server},
		"base name":       {Selection{Exes: []string{"shop-?.*"}}, shop},
		"name of a link":  {Selection{Exes: []string{"shop"}}, shop},
		"script":          {Selection{Exes: []string{"mailer"}}, []uint32{script}},
		"path":            {Selection{Exes: []string{filepath.Dir(exe) + "/*"}}, shop},
		"no match":        {Selection{Exes: []string{"sho", "/shop-1.2"}}, nil},
		"two selectors":   {Selection{Ports: ports, PIDs: shop[:1]}, both},
	} {
		t.Run(name, func(t *testing.T) {
			newRig(t, c.selection, append([]uint32{uint32(os.Getpid()), gone}, all...)...).run(t).expect(t, c.want...)
		})
	}
}

func TestShortNameThatWasCutSelectsNothing(t *testing.T) {
	s := Selection{Exes: []string{"payments-service-a", "payments-servic"}}
	if s.matches("/bin/payments-service-b", "payments-servic") || !s.matches("/bin/payments-service-a", "payments-servic") {
		t.Error("two programs whose names start alike are not told apart")
	}
}

func TestLaterProcessesComeWithTheirDescendants(t *testing.T) {
	for name, kind := range map[string]event.Kind{"exec": event.Exec, "listen": event.Join} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Selection{Exes: []string{"shop"}, Ports: []uint16{1}}).run(t)
			other := service(t, "other").PID
			pids := family(t, copyOfShell(t, map[event.Kind]string{event.Exec: "shop", event.Join: "server"}[kind]))
			agenttest.SetMembers(t, r.kernel.Fence, append([]uint32{other}, pids...)...)
			r.send(event.Event{Kind: event.Exec, PID: other, Comm: "sh"})
			r.send(event.Event{Kind: kind, PID: pids[0]})
			agenttest.Eventually(t, "all three are traced", func() bool { return r.traces(pids...) })
		})
	}
}

func TestDaemonIsFoundAfterItsStarterHasEnded(t *testing.T) {
	exe := copyOfShell(t, "daemon")
	r := newRig(t, Selection{Exes: []string{exe}}).run(t)
	daemon := agenttest.Idle(t, exec.Command(exe, "-c", agenttest.IdleScript)).PID
	agenttest.SetMembers(t, r.kernel.Fence, daemon)
	r.send(event.Event{Kind: event.Exec, PID: gone, Comm: "daemon"})
	agenttest.Eventually(t, "the daemon is traced", func() bool { return r.traces(daemon) })
}

func TestSocketActivationDoesNotSelectEveryService(t *testing.T) {
	socket, ports := listen(t)
	services := family(t, copyOfShell(t, "systemd"), socket)
	newRig(t, Selection{Ports: ports}, services...).run(t).expect(t)
}

func TestCheckPIDs(t *testing.T) {
	self, inside, outside := uint32(os.Getpid()), service(t, "inside").PID, service(t, "outside").PID
	threads, err := os.ReadDir("/proc/self/task")
	agenttest.Must(t, err)
	var thread uint32
	for _, entry := range threads {
		if id, _ := strconv.Atoi(entry.Name()); uint32(id) != self {
			thread = uint32(id)
		}
	}
	killed := agenttest.Shell(agenttest.IdleScript)
	zombie := agenttest.Unreaped(t, killed)
	agenttest.Must(t, killed.Process.Kill())
	r := newRig(t, Selection{}, self, inside, zombie)
	agenttest.Eventually(t, "it is a zombie", func() bool { return !r.mayTrace(zombie, now) })

	for pid, want := range map[uint32]string{
		inside: "<nil>", gone: "no such process", self: "never traces itself", outside: "outside the fence",
		thread: fmt.Sprint("give its process, --pid ", self), zombie: "has ended",
	} {
		r.selection.Load().PIDs = []uint32{inside, pid}
		agenttest.Contains(t, fmt.Sprint(r.CheckPIDs()), want)
	}
}
