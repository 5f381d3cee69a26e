package tlslib

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/internal/testenv"
)

// put moves a file to a new place, or makes a link there if from starts with "->".
func put(t *testing.T, from, to string) string {
	check(t, os.MkdirAll(filepath.Dir(to), 0o755))
	if target, ok := strings.CutPrefix(from, "->"); ok {
		check(t, os.Symlink(target, to))
	} else {
		check(t, os.Rename(from, to))
	}
	return to
}

func TestFilesOfAProcess(t *testing.T) {
	library := put(t, compile(t, "gcc -shared testdata/main.c"), t.TempDir()+"/a b/libssl.so.9")
	cmd := exec.Command(testenv.Tool(t, "python3"), "-ISc", "import ctypes, sys; ctypes.CDLL(sys.argv[1]); print(flush=True); input()", library)
	stdin, stdout := must(cmd.StdinPipe()), must(cmd.StdoutPipe())
	check(t, cmd.Start())
	defer func() { _, _ = stdin.Close(), cmd.Wait() }()
	must(bufio.NewReader(stdout).ReadString('\n'))
	pid, mapped := uint32(cmd.Process.Pid), must(os.Stat(library))

	paths, err := Files(pid)
	if err != nil || len(paths) != 1 || !os.SameFile(must(os.Stat(paths[0])), mapped) {
		t.Fatalf("got %q, %v", paths, err)
	}
	privileged := strings.Contains(paths[0], "map_files")
	put(t, compile(t, "gcc -shared testdata/main.c"), library)
	paths, err = Files(pid)
	if privileged && (len(paths) != 1 || !os.SameFile(must(os.Stat(paths[0])), mapped)) || !privileged && (paths != nil || err == nil) {
		t.Errorf("after it was replaced: got %q, %v", paths, err)
	}
	if _, err := Files(0); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("no process: error %v", err)
	}
}

func TestFilesWithoutMapFiles(t *testing.T) {
	proc := t.TempDir()
	check(t, os.MkdirAll(proc+"/root/lib", 0o755))
	var maps string
	for i, m := range []struct {
		name, permissions string
		wrong             uint64
	}{{"libssl.so.3", "r-xp", 0}, {"libssl.so.3", "r-xp", 0}, {"libssl.so.1", "r--p", 0}, {"libc.so.6", "r-xp", 0}, {"libgnutls.so.30", "r-xp", 1 << 40}} {
		check(t, os.WriteFile(proc+"/root/lib/"+m.name, nil, 0o600))
		var stat unix.Stat_t
		check(t, unix.Stat(proc+"/root/lib/"+m.name, &stat))
		maps += fmt.Sprintf("%08x-%08x %s 00000000 00:2f %d     /lib/%s\n", i<<12, (i+1)<<12, m.permissions, stat.Ino+m.wrong, m.name)
	}
	check(t, os.WriteFile(proc+"/maps", []byte(maps), 0o600))
	paths, err := filesIn(proc)
	if !slices.Equal(paths, []string{proc + "/root/lib/libssl.so.3"}) || err == nil || !strings.Contains(err.Error(), "libgnutls") {
		t.Errorf("got %q, %v", paths, err)
	}
}

func TestResolveStaysInside(t *testing.T) {
	outside := t.TempDir()
	r := root(outside + "/root")
	check(t, os.MkdirAll(r.outside("/usr/lib"), 0o755))
	check(t, os.Mkdir(outside+"/secret", 0o755))
	for link, target := range map[string]string{
		"lib": "/usr/lib", "up": "../../../usr", "loop": "loop", "out": outside + "/secret", "back": "../secret",
	} {
		put(t, "->"+target, r.outside("/"+link))
	}
	for name, want := range map[string]string{
		"/lib": "/usr/lib", "//lib//../lib/.": "/usr/lib", "up/lib": "/usr/lib", "/..": "/",
		"/loop": "", "/out": "", "/back": "", "/../secret": "",
	} {
		if got, ok := r.resolve("/", name); got != want || ok != (want != "") {
			t.Errorf("%s: got %q, %v, want %q", name, got, ok, want)
		}
	}
}

func TestNeededInAContainer(t *testing.T) {
	proc := t.TempDir()
	library := func(name, to, flags string) string {
		return put(t, compile(t, "gcc -shared testdata/main.c -Wl,--no-as-needed,-soname,"+name+" "+flags), proc+"/root"+to)
	}
	ssl := library("libssl.so.9", "/opt/real/ssl", "")
	put(t, "->/opt/real/ssl", proc+"/root/opt/tls/libssl.so.9")
	client := library("libclient.so", "/opt/app/libclient.so", "-Wl,-rpath,$ORIGIN/../tls "+ssl)
	gnutls := library("libgnutls.so.9", "/usr/lib/libgnutls.so.9", "")
	check(t, unix.Mkfifo(proc+"/root/opt/app/libgnutls.so.9", 0o600))
	put(t, compile(t, "gcc testdata/main.c -Wl,--no-as-needed "+client+" "+gnutls+" -Wl,-rpath-link,"+filepath.Dir(ssl)), proc+"/exe")
	check(t, os.WriteFile(proc+"/environ", []byte("A=b\x00LD_LIBRARY_PATH=/none:/opt/app\x00"), 0o600))
	if got, want := neededIn(proc), []string{gnutls, ssl}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

// curlProc returns a directory like that of a process which runs curl.
func curlProc(t testing.TB) string {
	proc := t.TempDir()
	check(t, errors.Join(os.Symlink("/", proc+"/root"), os.Symlink(testenv.Tool(t, "curl"), proc+"/exe")))
	return proc
}

func TestNeededByCurl(t *testing.T) {
	got, loaded := neededIn(curlProc(t)), output(t, "ldd", testenv.Tool(t, "curl"))
	if len(got) == 0 {
		t.Fatalf("found nothing, but ldd says\n%s", loaded)
	}
	for _, p := range got {
		if !slices.ContainsFunc(strings.Fields(loaded), func(word string) bool {
			info, err := os.Stat(word)
			return err == nil && os.SameFile(info, must(os.Stat(p)))
		}) {
			t.Errorf("found %s, but ldd says\n%s", p, loaded)
		}
	}
}

func BenchmarkNeeded(b *testing.B) {
	proc := curlProc(b)
	for b.Loop() {
		neededIn(proc)
	}
}
