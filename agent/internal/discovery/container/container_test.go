package container

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/prometheus/procfs"
)

const (
	uid    = "0a1b2c3d-1111-2222-3333-444455556666"
	static = "5f0c8e7d6b5a49382716a5b4c3d2e1f0"
)

var (
	id, other = strings.Repeat("1f", 32), strings.Repeat("2e", 32)
	expand    = strings.NewReplacer("U_ID", strings.ReplaceAll(uid, "-", "_"), "UID", uid, "STATIC", static, "ID", id, "OTHER", other).Replace
)

var paths = map[string]Location{
	"/kubepods.slice/kubepods-burstable.slice/kubepods-burstable-podU_ID.slice/cri-containerd-ID.scope": {id, "containerd", uid},
	"/kubepods.slice/kubepods-podU_ID.slice/crio-ID.scope":                                              {id, "cri-o", uid},
	"/kubepods.slice/kubepods-podU_ID.slice/crio-ID.scope/container":                                    {id, "cri-o", uid},
	"/kubepods.slice/kubepods-podU_ID.slice/crio-conmon-ID.scope":                                       {PodUID: uid},
	"/kubepods.slice/kubepods-besteffort.slice/kubepods-besteffort-podU_ID.slice/docker-ID.scope":       {id, "docker", uid},
	"/kubepods.slice/kubepods-podSTATIC.slice/cri-containerd-ID.scope":                                  {id, "containerd", static},
	"/system.slice/containerd.service/kubepods-burstable-podU_ID.slice:cri-containerd:ID":               {id, "containerd", uid},
	"/docker/OTHER/kubelet.slice/kubelet-kubepods-podU_ID.slice/cri-containerd-ID.scope":                {id, "containerd", uid},

	"/kubepods/burstable/podUID/ID":              {id, "", uid},
	"/kubepods/podUID/crio-ID":                   {id, "cri-o", uid},
	"/kubepods/podUID/ID/docker/OTHER":           {id, "", uid},
	"/../../podUID/ID":                           {id, "", uid},
	"/docker/ID":                                 {id, "docker", ""},
	"/docker/OTHER/docker/ID":                    {id, "docker", ""},
	"/system.slice/docker-ID.scope":              {id, "docker", ""},
	"/system.slice/docker-ID.scope/init.scope":   {id, "docker", ""},
	"/system.slice/nerdctl-ID.scope":             {id, "containerd", ""},
	"/default/ID":                                {id, "", ""},
	"/libpod_parent/libpod-ID":                   {id, "podman", ""},
	"/machine.slice/libpod-ID.scope/container":   {id, "podman", ""},
	"/system.slice/a.service/libpod-payload-ID":  {id, "podman", ""},
	"/machine.slice/libpod-conmon-ID.scope":      {},
	"/system.slice/var-lib-docker-shm-ID.mount":  {},
	"/system.slice/backup-ID.scope":              {},
	"/system.slice/docker.service":               {},
	"/user.slice/podman-12.scope":                {},
	"/machine.slice/machine-libpod_pod_ID.slice": {},
	"/docker/ID0":                                {},
	"/":                                          {},
}

func TestEveryRuntimeAndDriver(t *testing.T) {
	for path, want := range paths {
		path = expand(path)
		for version, text := range map[string]string{
			"v2":      "0::" + path + "\n",
			"v1":      "12:rdma:/\n11:cpu,cpuacct:" + path + "\n1:name=systemd:/system.slice/containerd.service\n0::/\n",
			"removed": "0::" + path + " (deleted)\n",
		} {
			if got := new(Locator).locate(text); got != want {
				t.Errorf("%s, %s: got %+v, want %+v", version, path, got, want)
			}
		}
	}
}

func TestCgroupNamespace(t *testing.T) {
	v1, v2 := t.TempDir(), t.TempDir()
	for dir, members := range map[string]string{"kubepods/burstable/podUID/ID": "7\n42\n", "kubepods/burstable/podUID/OTHER": "420\n"} {
		for _, mount := range []string{v1, v2} {
			dir := filepath.Join(mount, expand(dir))
			if err := os.MkdirAll(dir, 0o700); err != nil {
				t.Fatal(err)
			}
			if err := os.WriteFile(dir+"/cgroup.procs", []byte(members), 0o600); err != nil {
				t.Fatal(err)
			}
		}
	}
	l := newLocator(42, "3:rdma:/\n2:name=systemd:/\n0::/\n", []*procfs.MountInfo{
		{FSType: "cgroup2", Root: "/", MountPoint: "/the/namespace's/own"},
		{FSType: "cgroup2", Root: "/../../../..", MountPoint: v2},
		{FSType: "cgroup", Root: "/../../../..", MountPoint: v1, SuperOptions: map[string]string{"name": "systemd"}},
	})
	for path, want := range map[string]Location{
		"/":                                      {id, "", uid},
		"/../OTHER":                              {other, "", uid},
		"/../../podSTATIC/OTHER":                 {other, "", static},
		"/../../../../system.slice/sshd.service": {},
	} {
		for _, hierarchy := range []string{"0::", "2:name=systemd:"} {
			if got := l.locate("3:rdma:/\n" + hierarchy + expand(path) + "\n"); got != want {
				t.Errorf("%s%s: got %+v, want %+v", hierarchy, path, got, want)
			}
		}
	}
}

func checkNothingIsMadeUp(t *testing.T, text string) {
	l := new(Locator).locate(text)
	if l.ID != "" && (len(l.ID) != idLength || !strings.Contains(text, l.ID)) || l.ID == "" && l.Runtime != "" ||
		!strings.Contains(strings.ReplaceAll(text, "_", "-"), l.PodUID) {
		t.Errorf("%q gives %+v", text, l)
	}
}

func TestCutPaths(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for path := range paths {
		path = expand(path)
		for cut := range len(path) {
			checkNothingIsMadeUp(t, "0::"+path[:cut]+path[random.IntN(len(path)):])
		}
	}
}

func FuzzLocate(f *testing.F) {
	for path := range paths {
		f.Add("0::" + expand(path))
	}
	f.Fuzz(checkNothingIsMadeUp)
}
