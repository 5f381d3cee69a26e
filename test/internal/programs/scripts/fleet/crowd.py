"""Forks PROCESSES workers with CONNECTIONS connections each, to the addresses in BACKENDS. Each makes a call on all
of its connections at once, and again when standard input closes."""

import os
import signal
import socket
import sys

backends = [tuple(addr.split(":")) for addr in os.environ["BACKENDS"].split()]
done, is_done = os.pipe()


def connect(host, port):
    sock = socket.socket()
    sock.settimeout(600)
    sock.connect((host, int(port)))
    return sock


def call_on(sockets):
    for each in sockets:
        each.sendall(b"GET /status/200/crowd HTTP/1.1\r\nHost: backend\r\n\r\n")
    for each in sockets:
        assert each.recv(4096).startswith(b"HTTP/1.1 200")
    os.write(is_done, b".")


def await_workers():
    for _ in range(int(os.environ["PROCESSES"])):
        os.read(done, 1)


for _ in range(int(os.environ["PROCESSES"])):
    if os.fork() == 0:
        count = int(os.environ["CONNECTIONS"])
        sockets = [connect(*backends[i % len(backends)]) for i in range(count)]
        call_on(sockets)
        os.read(0, 1)
        call_on(sockets)
        signal.pause()
await_workers()
print("ready listen=stdin", file=sys.stderr, flush=True)
await_workers()
print("called", flush=True)
signal.pause()
