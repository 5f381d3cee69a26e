package helpers

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/prometheus/procfs"

	"github.com/underspan/underspan/internal/must"
)

// image is the memory of a made-up Node, from address 0. Its static variables come first.
type image []byte

const staticsSize = 512

func (m image) put(at int, words ...int) {
	for i, word := range words {
		binary.LittleEndian.PutUint64(m[at+8*i:], uint64(word))
	}
}

// putText puts a long string at heap.
func (m image) putText(at int, text string, heap int) {
	if len(text) <= inlineLength {
		heap = at + 16
	} else {
		m.put(at+16, len(text))
	}
	m.put(at, heap, len(text))
	copy(m[heap:], text)
}

func (m image) statics() []region { return []region{readRegion(bytes.NewReader(m), 0, staticsSize)} }

func madeUpNode(host string, port, flags, mutex int, id string) image {
	const wakeup, loop, agent, shared, server = 256, 600, 1024, 1600, 2048
	m, uid := make(image, 4096), agent+agentOptions+8+flags
	m.putText(8, "22.1.0", 0)
	m.putText(8+stringSize, "12.4.254.14-node.11", 3000)
	m.put(wakeup, agent, loop, uvAsync)
	m.put(loop+loopEpoll, 13)
	m.putText(uid, "stderr,http", 0)
	m[uid+publishesHTTP] = 1
	m.putText(uid+optionsHost, "127.0.0.1", 0)
	m.put(uid+sharedAddress, shared, shared-16)
	m.putText(shared+mutex, host, 3100)
	m.put(shared+mutex+stringSize, port)
	if id != "" {
		m.put(agent+agentIO, server)
		m.putText(server+184, id, 3500)
	}
	return m
}

func TestAnyInspectorIsRead(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for i := range 1000 {
		want := inspectorState{host: strings.Repeat("h", 1+random.IntN(40)), port: uint16(random.Uint32()), open: i%2 == 0}
		if want.open {
			want.id = "0f2c936f-b1cd-4ac9-aab3-f63b0f33d55e"
		}
		m := madeUpNode(want.host, int(want.port), 8*random.IntN(3), 40+8*random.IntN(2), want.id)
		found, err := findInspector(m.statics())
		must.Succeed(t, err)
		if got, err := found.state(bytes.NewReader(m)); got != want || found.Epoll != 13 || found.Hidden || majorVersion(m.statics()) != 22 {
			t.Fatalf("got %+v of %+v (%v), want %+v", got, found, err, want)
		}
	}
}

func FuzzNodesMemory(f *testing.F) {
	f.Add([]byte(madeUpNode("::1", 9229, 8, 40, "0f2c936f-b1cd-4ac9-aab3-f63b0f33d55e")))
	f.Fuzz(func(t *testing.T, data []byte) {
		majorVersion(image(data).statics())
		found, err := findInspector(image(data).statics())
		if err != nil {
			return
		}
		if state, err := found.state(bytes.NewReader(data)); err == nil && !bytes.Contains(data, []byte(state.host+"\x00")) {
			t.Errorf("the host %q is made up", state.host)
		}
	})
}

func TestACgroupNearALimitPostpones(t *testing.T) {
	for files, cause := range map[string]string{
		"pids.max=max;pids.current=9":                        "",
		"pids.max=100;pids.current=9":                        "",
		"pids.max=100;pids.current=99":                       "threads",
		"memory.max=max;memory.current=99000000":             "",
		"memory.max=100000000;memory.current=99000000":       "memory",
		"memory.limit_in_bytes=1000;memory.usage_in_bytes=9": "memory",

		"memory.max=100000000;memory.current=99000000;memory.stat=anon 1\ninactive_file 50000000\n": "",
	} {
		dir := t.TempDir()
		for file := range strings.SplitSeq(files, ";") {
			name, text, _ := strings.Cut(file, "=")
			must.Succeed(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
		}
		if err := proveRoomIn(dir); (err == nil) != (cause == "") || err != nil && (!errors.Is(err, ErrPostponed) || !strings.Contains(err.Error(), cause)) {
			t.Errorf("%q gives %v, want %q", files, err, cause)
		}
	}
}

func TestCgroupsAreFoundInTheirMounts(t *testing.T) {
	mounts := []*procfs.MountInfo{
		{FSType: "cgroup2", Root: "/pods/a", MountPoint: "/own"},
		{FSType: "cgroup2", Root: "/", MountPoint: "/host"},
		{FSType: "cgroup", Root: "/pods", MountPoint: "/cpu", SuperOptions: map[string]string{"cpu": "", "cpuacct": ""}},
		{FSType: "cgroup", Root: "/", MountPoint: "/systemd", SuperOptions: map[string]string{"name": "systemd"}},
	}
	for _, c := range []struct{ controller, path, want string }{
		{"", "/pods/a/b", "/host/pods/a/b"},
		{"", "/", "/host"},
		{"", "/../b", ""},
		{"cpu", "/pods/a", "/cpu/a"},
		{"cpu", "/podsa", ""},
		{"name=systemd", "/a", "/systemd/a"},
		{"pids", "/a", ""},
	} {
		group := procfs.Cgroup{HierarchyID: len(c.controller), Controllers: strings.Fields(c.controller), Path: c.path}
		if got := locateCgroup(group, mounts).dir; got != c.want {
			t.Errorf("%+v is at %q", c, got)
		}
	}
}
