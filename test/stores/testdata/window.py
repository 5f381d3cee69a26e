"""Keeps three slow calls in flight on one connection until its input has a line. Every second one fails."""

import itertools
import select
import socket
import struct
import sys

import psycopg2

system, address = sys.argv[1:3]
if system == "postgresql":
    owner = psycopg2.connect(address)
    sock = socket.fromfd(owner.fileno(), socket.AF_INET, socket.SOCK_STREAM)
    sock.setblocking(True)
    texts = [b"SELECT pg_sleep(0.01) AS good\0", b"SELECT 1 / (count(pg_sleep(0.01)) - 1) AS bad\0"]
    calls = itertools.cycle(b"Q" + struct.pack(">I", len(text) + 4) + text for text in texts)
    end = b"Z\0\0\0\5I"
else:
    host, port = address.split(":")
    sock = socket.create_connection((host, int(port)))
    sock.sendall(b"AUTH " + sys.argv[3].encode() + b"\r\n")
    sock.recv(100)
    calls = itertools.cycle([b"*3\r\n$5\r\nBLPOP\r\n$4\r\nnone\r\n$4\r\n0.01\r\n", b"*1\r\n$4\r\nINCR\r\n"])
    end = b"\r\n"
received = b""


def take() -> None:
    global received
    while end not in received:
        received += sock.recv(4096)
    received = received.partition(end)[2]


sock.sendall(b"".join(itertools.islice(calls, 3)))
print("ready listen=none", file=sys.stderr, flush=True)
while not select.select([sys.stdin], [], [], 0)[0]:
    take()
    sock.sendall(next(calls))
    print(flush=True)
for _ in range(3):
    take()
for _ in range(10):
    sock.sendall(next(calls))
    take()
