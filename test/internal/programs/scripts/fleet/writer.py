"""An event loop with two connections to BACKEND. Each line of standard input is the number of one, and JSON for what is
to be written to it, after all that has come is read."""

import json
import os
import select
import socket
import sys

host, port = os.environ["BACKEND"].split(":")
sockets, epoll = [socket.create_connection((host, int(port))) for _ in range(2)], select.epoll()
for each in sockets:
    each.setblocking(False)
    epoll.register(each, select.EPOLLIN)
print("ready listen=stdin", file=sys.stderr, flush=True)
for line in sys.stdin:
    number, text = line.split(" ", 1)
    for fd, _ in epoll.poll(0):
        os.read(fd, 4096)
    sockets[int(number)].send(json.loads(text).encode())
