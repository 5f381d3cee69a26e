package probes

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/event"
)

// pythonPrelude waits to be attached. mmsg sends by a syscall that the tracepoints do not follow.
const pythonPrelude = `
import ctypes, socket, ssl, sys, threading
print(flush=True)
sys.stdin.readline()
listener = socket.create_server(("127.0.0.1", 0))
def pair():
    client = socket.create_connection(listener.getsockname(), 30)
    return client, listener.accept()[0]
def mmsg(sock, data):
    buffer = ctypes.create_string_buffer(data)
    vector = (ctypes.c_uint64 * 2)(ctypes.addressof(buffer), len(data))
    message = (ctypes.c_uint64 * 8)(0, 0, ctypes.addressof(vector), 1)
    assert ctypes.CDLL(None).sendmmsg(sock.fileno(), message, 1, 0) == 1
`

// python runs a script in the fence, and returns its traffic events without their data.
func (s *stage) python(t *testing.T, script string, args ...string) (events []event.Event) {
	t.Helper()
	dir, err := os.Open(s.fence)
	if err != nil {
		t.Fatal(err)
	}
	defer dir.Close()
	var log bytes.Buffer
	cmd := exec.Command("/usr/bin/python3", append([]string{"-c", pythonPrelude + script}, args...)...)
	cmd.Stderr, cmd.SysProcAttr = &log, &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(dir.Fd())}
	in, _ := cmd.StdinPipe()
	out, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	_, _ = out.Read(make([]byte, 1)) // If it has failed, Wait says so.
	if err := s.tracer.Attach(uint32(cmd.Process.Pid)); err != nil {
		t.Error(err)
	}
	defer s.tracer.Detach(uint32(cmd.Process.Pid))
	in.Close()
	if err := cmd.Wait(); err != nil {
		t.Fatalf("%v: %s", err, &log)
	}
	for patience := time.Now().Add(5 * time.Second); time.Now().Before(patience) && len(keysOf[uint64](s.tracer.maps.conns)) > 0; {
		time.Sleep(time.Millisecond)
	}
	if err := s.tracer.Read(func(e *event.Event) {
		if e.Kind < event.Fork {
			events = append(events, *e)
		}
	}); err != nil {
		t.Fatal(err)
	}
	return events
}

func TestABodyAfterAnUnseenHeadGetsNoHeader(t *testing.T) {
	needStage(t).python(t, `
body = b"GET /inner HTTP/1.1\r\n\r\n"
head = b"POST /upload HTTP/1.1\r\nContent-Length: %d\r\n\r\n" % len(body)
client, server = pair()
mmsg(client, head)
client.sendall(body)
client.shutdown(socket.SHUT_WR)
received = server.makefile("rb").read()
assert received.endswith(b"\r\n\r\n" + body), received
`)
}

func TestAnUnseenResponseIsNoAbort(t *testing.T) {
	for _, e := range needStage(t).python(t, `
client, server = pair()
client.sendall(b"GET / HTTP/1.1\r\n\r\n")
server.recv(1000)
mmsg(server, b"HTTP/1.1 204 No Content\r\n\r\n")
client.recv(1000)
server.close()
`) {
		if e.Kind == event.Abort && e.Cause != event.FramingLost {
			t.Errorf("a request that was answered is reported as aborted: %+v", e)
		}
	}
}

// A proxy may pass some TLS through, and end other TLS itself, on one thread.
func TestASessionKeepsItsSocket(t *testing.T) {
	pem := filepath.Join(t.TempDir(), "pem")
	if out, err := exec.Command("openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=test",
		"-keyout", pem, "-out", pem).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	var ends []string
	for _, e := range needStage(t).python(t, `
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain(sys.argv[1])
client, server = pair()
server = context.wrap_socket(server, server_side=True, do_handshake_on_connect=False)
handshake = threading.Thread(target=server.do_handshake)
handshake.start()
client = ssl._create_unverified_context().wrap_socket(client)
handshake.join()
for _ in range(2):
    client.sendall(b"GET / HTTP/1.1\r\n\r\n")
    server.recv(1000)
    sender, receiver = pair()
    sender.sendall(b"\x16\x03\x01\x00\x01x")
    receiver.recv(1000)
    server.sendall(b"HTTP/1.1 204 No Content\r\n\r\n")
    client.recv(1000)
`, pem) {
		if e.Kind == event.Response || e.Kind == event.Abort {
			ends = append(ends, fmt.Sprint(e.Status))
		}
	}
	if want := slices.Repeat([]string{"204"}, 4); !slices.Equal(ends, want) {
		t.Errorf("the requests ended with %q, want %q", ends, want)
	}
}

// gRPC's C core reads into what is left of its last buffer, and then into a new one.
func TestFramesAreFoundAcrossTheBuffersOfARead(t *testing.T) {
	responses := 0
	for _, e := range needStage(t).python(t, `
def headers(block):
    return bytes([0, 0, len(block), 1, 5, 0, 0, 0, 7]) + block
update = bytes([0, 0, 4, 8, 0, 0, 0, 0, 0, 0, 0, 0, 9])
for left in 1, 5, 11, 15:
    client, server = pair()
    mmsg(client, update)
    mmsg(server, b"\xff")
    client.recv(1000)
    client.sendall(headers(b"\x82\x86\x84"))
    mmsg(server, update + headers(b"\x88"))
    client.recvmsg_into([bytearray(left), bytearray(1000)])
`) {
		if e.Kind == event.Response {
			responses++
		}
	}
	if responses != 4 {
		t.Errorf("%d of 4 streams have a response", responses)
	}
}
