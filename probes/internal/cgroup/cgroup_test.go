package cgroup

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/prometheus/procfs"

	"github.com/underspan/underspan/internal/rig"
	"github.com/underspan/underspan/internal/testenv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newCgroup returns an empty cgroup, and the hierarchy that holds it.
func newCgroup(t *testing.T) (string, *Hierarchy) {
	t.Helper()
	dir, err := rig.NewCgroup("underspan-cgroup-")
	if err != nil {
		testenv.Missing(t, err)
	}
	t.Cleanup(func() { must(t, os.Remove(dir)) })
	h, err := Find(dir)
	must(t, err)
	return dir, h
}

func TestContains(t *testing.T) {
	for _, c := range []struct {
		parent, dir string
		want        bool
	}{
		{"/a", "/a", true}, {"/a", "/a/b/c", true}, {"/", "/", true}, {"/", "/a", true},
		{"/a", "/ab", false}, {"/a/b", "/a", false}, {"/a", "/b/a", false}, {"/a", "", false},
	} {
		if got := Contains(c.parent, c.dir); got != c.want {
			t.Errorf("Contains(%q, %q) = %t", c.parent, c.dir, got)
		}
	}
}

func TestFind(t *testing.T) {
	dir, h := newCgroup(t)
	if first, err := Find(""); err != nil || *first != *h || h.Dir != filepath.Dir(dir) {
		t.Errorf("%s is in %+v, and the first mount is %+v, %v", dir, h, first, err)
	}
	if _, err := Find(t.TempDir()); !errors.Is(err, ErrNoV2) {
		t.Errorf("an ordinary directory gives %v", err)
	}
}

func TestChoose(t *testing.T) {
	mount := func(id, parent int, kind, root, point string) *procfs.MountInfo {
		return &procfs.MountInfo{MountID: id, ParentID: parent, FSType: kind, Root: root, MountPoint: point}
	}
	own := mount(2, 1, "cgroup2", "/", "/sys/fs/cgroup")
	host := mount(3, 1, "cgroup2", "/../..", "/host")
	for name, c := range map[string]struct {
		mounts []*procfs.MountInfo
		dir    string
		want   Hierarchy
	}{
		"the host's beside its own":   {[]*procfs.MountInfo{own, host}, "", Hierarchy{Dir: "/host", root: "/../.."}},
		"the whole beside a subtree":  {[]*procfs.MountInfo{mount(3, 1, "cgroup2", "/docker/a", "/part"), own}, "", Hierarchy{Dir: own.MountPoint, root: "/"}},
		"the one that holds the path": {[]*procfs.MountInfo{host, own}, "/sys/fs/cgroup/a", Hierarchy{Dir: own.MountPoint, root: "/"}},
		"the host's over its own": {
			[]*procfs.MountInfo{own, mount(3, 2, "cgroup2", "/..", own.MountPoint)}, "/sys/fs/cgroup/a", Hierarchy{Dir: own.MountPoint, root: "/.."},
		},
		"a hybrid layout over its own": {
			[]*procfs.MountInfo{own, mount(3, 2, "tmpfs", "/", own.MountPoint), mount(4, 3, "cgroup2", "/", "/sys/fs/cgroup/unified")},
			"", Hierarchy{Dir: "/sys/fs/cgroup/unified", root: "/"},
		},
	} {
		if got := choose(c.mounts, c.dir); got == nil || *got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}

// The test runs itself again in a cgroup namespace that begins two levels down, as a container's does.
func TestOfInACgroupNamespace(t *testing.T) {
	const variable = "UNDERSPAN_TEST_CGROUPS"
	if list := os.Getenv(variable); list != "" {
		dirs := filepath.SplitList(list)
		h, err := Find("")
		must(t, err)
		if filepath.Join(h.Dir, h.home) != dirs[0] {
			t.Errorf("the namespace begins at %s, but found %+v", dirs[0], h)
		}
		for _, want := range dirs {
			members, err := os.ReadFile(filepath.Join(want, "cgroup.procs"))
			must(t, err)
			pid, err := strconv.Atoi(strings.Fields(string(members))[0])
			must(t, err)
			if got, err := h.Of(uint32(pid)); got != want {
				t.Errorf("got %q, %v, want %s", got, err, want)
			}
			if own := (&Hierarchy{Dir: "/own", root: "/"}); own.Hides(uint32(pid)) != !Contains(dirs[0], want) {
				t.Errorf("a mount of the namespace alone is wrong about hiding %s", want)
			}
		}
		return
	}

	top, _ := newCgroup(t)
	elsewhere, _ := newCgroup(t)
	dirs := []string{top + "/agent", top + "/agent/below", top + "/sibling", top, elsewhere}
	in := func(dir string, cmd *exec.Cmd) *exec.Cmd {
		f, err := os.Open(dir)
		must(t, err)
		t.Cleanup(func() { f.Close() })
		cmd.SysProcAttr = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(f.Fd())}
		return cmd
	}
	for _, dir := range dirs {
		if os.Mkdir(dir, 0o755) == nil {
			t.Cleanup(func() { must(t, os.Remove(dir)) })
		}
		child := in(dir, exec.Command("sleep", "600"))
		must(t, child.Start())
		t.Cleanup(func() { _, _ = child.Process.Kill(), child.Wait() })
	}
	again := in(dirs[0], exec.Command(os.Args[0], "-test.run", "^"+t.Name()+"$"))
	again.SysProcAttr.Unshareflags = syscall.CLONE_NEWCGROUP
	again.Env = append(os.Environ(), variable+"="+strings.Join(dirs, ":"))
	if out, err := again.CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, out)
	}
}

func TestResolve(t *testing.T) {
	dir, _ := newCgroup(t)
	info, err := os.Stat(dir)
	must(t, err)
	t.Chdir(t.TempDir())
	must(t, os.Symlink(dir, "link"))
	for _, given := range []string{dir, dir + "/", "link"} {
		if path, id, err := Resolve(given); err != nil || path != dir || id != info.Sys().(*syscall.Stat_t).Ino {
			t.Errorf("Resolve(%q) = %q, %d, %v", given, path, id, err)
		}
	}
	for given, want := range map[string]string{
		dir + "/absent": "no such directory", dir + "/cgroup.procs": "not a cgroup v2 directory", ".": "not a cgroup v2 directory",
	} {
		if _, _, err := Resolve(given); err == nil || err.Error() != want {
			t.Errorf("Resolve(%q) gives %v, want %q", given, err, want)
		}
	}
}

func TestOf(t *testing.T) {
	dir, h := newCgroup(t)
	below := filepath.Join(dir, "a b:c")
	must(t, os.Mkdir(below, 0o755))
	t.Cleanup(func() { must(t, os.Remove(below)) })
	child := exec.Command("sleep", "600")
	must(t, child.Start())
	stop := func() { _, _ = child.Process.Kill(), child.Wait() }
	t.Cleanup(stop)
	must(t, os.WriteFile(filepath.Join(below, "cgroup.procs"), []byte(strconv.Itoa(child.Process.Pid)), 0))

	name := filepath.Join(h.root, filepath.Base(dir))
	check := func(what string, h *Hierarchy, want string) {
		t.Helper()
		if got, err := h.Of(uint32(child.Process.Pid)); got != want || errors.Is(err, fs.ErrNotExist) != (want == "") {
			t.Errorf("%s: got %q, %v, want %q", what, got, err, want)
		}
	}
	check("the real mount", h, below)
	check("a mount from outside the namespace", &Hierarchy{Dir: dir, root: "/../.."}, below)
	// Only then does /proc give the whole name.
	if h.root == "/" {
		check("a mount of a subtree", &Hierarchy{Dir: "/mnt", root: name}, "/mnt/a b:c")
		check("a mount of a sibling", &Hierarchy{Dir: "/mnt", root: name[:len(name)-1]}, "")
	}
	stop()
	check("a process that has ended", h, "")
}
