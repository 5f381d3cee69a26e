"""A threaded service that has other processes and threads make its calls.

/WAY/REST calls /REST at BACKEND in the way that the method of Ways with that name does. A request's body is read
only afterwards, so a test can keep the request in flight.
"""

import contextvars
import ctypes
import http.client
import http.server
import os
import queue
import select
import shutil
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable

BACKEND = os.environ["BACKEND"]
CURL = shutil.which("curl") or "curl"
Job = tuple[Callable[[], object], threading.Event]


def call(path: str) -> None:
    backend = http.client.HTTPConnection(BACKEND, timeout=60)
    backend.request("GET", path)
    backend.getresponse().read()
    backend.close()


def curl(path: str) -> list[str]:
    return [CURL, "--silent", "--output", os.devnull, f"http://{BACKEND}{path}"]


def forked(work: Callable[[], object]) -> int:
    pid = os.fork()
    if pid == 0:
        try:
            work()
        finally:
            os._exit(0)
    return pid


def fork_as(pid: int) -> int:
    """Forks with clone3, which lets root choose the child's PID."""
    sys_clone3, wanted = 435, ctypes.c_int(pid)
    args = (ctypes.c_uint64 * 10)(0, 0, 0, 0, signal.SIGCHLD, 0, 0, 0, ctypes.addressof(wanted), 1)
    child = int(ctypes.PyDLL(None, use_errno=True).syscall(sys_clone3, args, ctypes.sizeof(args)))
    if child < 0:
        raise OSError(ctypes.get_errno(), "clone3")
    return child


class Desk:
    """Where one thread leaves a job, and waits until another has done it."""

    def __init__(self) -> None:
        self.jobs: "queue.SimpleQueue[Job]" = queue.SimpleQueue()

    def leave(self, work: Callable[[], object]) -> None:
        done = threading.Event()
        self.jobs.put((work, done))
        done.wait()

    def serve_one(self) -> None:
        work, done = self.jobs.get()
        work()
        done.set()

    def serve(self) -> None:
        while True:
            self.serve_one()


class Ways:
    def __init__(self) -> None:
        # The first has a thread that belongs to no request. The second is served by requests to /lend.
        self.background, self.lent = Desk(), Desk()
        threading.Thread(target=self.background.serve, daemon=True).start()
        self.last_child = 0
        self.workers: dict[str, socket.socket] = {}
        self.shell_worker: "subprocess.Popen[bytes] | None" = None
        self.timers_may_fire = threading.Event()

    def vfork(self, path: str) -> None:
        child = subprocess.Popen(curl(path))
        self.last_child = child.pid
        child.wait()

    def posix_spawn(self, path: str) -> None:
        os.waitpid(os.posix_spawn(CURL, curl(path), os.environ), 0)

    def fork_exec(self, path: str) -> None:
        os.waitpid(forked(lambda: os.execv(CURL, curl(path))), 0)

    def shell(self, path: str) -> None:
        subprocess.run(["sh", "-c", '"$@"; true', "sh", *curl(path)], check=True)

    def fork(self, path: str) -> None:
        os.waitpid(forked(lambda: call(path)), 0)

    def same_pid(self, path: str) -> None:
        def start() -> None:
            if fork_as(self.last_child) == 0:
                os.execv(CURL, curl(path))
            os.waitpid(self.last_child, 0)

        self.background.leave(start)

    def forked_worker(self, path: str) -> None:
        self.ask_worker("forked", path, lambda end: forked(lambda: work_for(end)))

    def executed_worker(self, path: str) -> None:
        self.ask_worker("executed", path,
                        lambda end: subprocess.Popen([sys.executable, "-S", __file__, "work", "0"], stdin=end))

    def streamed_worker(self, path: str) -> None:
        """Its socket is a stream, and is not its standard input."""
        self.ask_worker("streamed", path, lambda end: subprocess.Popen(
            [sys.executable, "-S", __file__, "work", str(end.fileno())], pass_fds=[end.fileno()]), socket.SOCK_STREAM)

    def piped_worker(self, path: str) -> None:
        """A shell starts a program for each line that it reads."""
        if not self.shell_worker:
            script = 'while read -r url; do "$0" --silent --output /dev/null "$url" </dev/null; echo; done'
            self.shell_worker = subprocess.Popen(
                ["sh", "-c", script, CURL], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        assert self.shell_worker.stdin and self.shell_worker.stdout
        self.shell_worker.stdin.write(f"http://{BACKEND}{path}\n".encode())
        self.shell_worker.stdout.readline()

    def with_input(self, path: str) -> None:
        subprocess.run([CURL, "--silent", "--config", "-"], input=f"url=http://{BACKEND}{path}".encode(),
                       stdout=subprocess.DEVNULL, check=True)

    def with_idle_input(self, path: str) -> None:
        with subprocess.Popen(curl(path), stdin=subprocess.PIPE) as child:
            child.wait()

    def ask_worker(self, name: str, path: str, start: Callable[[socket.socket], object],
                   kind: int = socket.SOCK_SEQPACKET) -> None:
        if name not in self.workers:
            self.workers[name], end = socket.socketpair(type=kind)
            start(end)
        self.workers[name].send(path.encode())
        self.workers[name].recv(1)

    def timer(self, path: str) -> None:
        threading.Timer(0, lambda: self.timers_may_fire.wait() and call(path)).start()

    def fire(self, _: str) -> None:
        self.timers_may_fire.set()

    def lend(self, _: str) -> None:
        self.lent.serve_one()

    def borrow(self, path: str) -> None:
        self.lent.leave(lambda: call(path))

    def borrow_in_context(self, path: str) -> None:
        context = contextvars.copy_context()
        self.lent.leave(lambda: context.run(call, path))


def work_for(server: socket.socket) -> None:
    while path := server.recv(1024):
        call(path.decode())
        server.send(b".")


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def answer(self) -> None:
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")

    def do_GET(self) -> None:
        _, way, rest = self.path.split("/", 2)
        if way == "answered_elsewhere":
            ways.background.leave(self.answer)
            return
        getattr(ways, way)("/" + rest)
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.answer()

    do_POST = do_GET

    def do_CONNECT(self) -> None:
        """Opens a tunnel to BACKEND, whatever was asked for."""
        self.close_connection = True
        host, port = BACKEND.split(":")
        with socket.create_connection((host, int(port))) as far:
            self.wfile.write(b"HTTP/1.1 200 OK\r\n\r\n")
            other = {far: self.connection, self.connection: far}
            while True:
                for end in select.select(list(other), [], [])[0]:
                    if not (data := end.recv(1 << 16)):
                        return
                    other[end].sendall(data)


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 128


if sys.argv[1:2] == ["work"]:
    work_for(socket.socket(fileno=int(sys.argv[2])))
else:
    ways = Ways()
    server = Server((os.environ["LISTEN"].split(":")[0], 0), Handler)
    print(f"ready listen={server.server_address[0]!s}:{server.server_port}", file=sys.stderr, flush=True)
    server.serve_forever()
