"""An event loop of no known kind, on the class of selectors that SELECTOR names. Its calls block.

/signup/REST is answered at once, and /REST is called at BACKEND once a request to /hold/ is in flight.
"""

import http.client
import os
import selectors
import socket
import sys

ANSWER = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"
selector = getattr(selectors, os.environ["SELECTOR"])()
listener = socket.create_server((os.environ["LISTEN"].split(":")[0], 0))
selector.register(listener, selectors.EVENT_READ)
due: list[str] = []
held: list[socket.socket] = []


def serve(conn: socket.socket) -> None:
    if not (head := conn.recv(4096)):
        selector.unregister(conn)
        conn.close()
    elif (path := head.split()[1].decode()).startswith("/signup/"):
        due.append(path.removeprefix("/signup"))
        conn.sendall(ANSWER)
    else:
        held.append(conn)


print("ready listen=%s:%d" % listener.getsockname(), file=sys.stderr, flush=True)
while True:
    for key, _ in selector.select(0.01):
        if key.fileobj is listener:
            selector.register(listener.accept()[0], selectors.EVENT_READ)
        else:
            serve(key.fileobj)
    if due and held:
        backend = http.client.HTTPConnection(os.environ["BACKEND"], timeout=60)
        backend.request("GET", due.pop())
        backend.getresponse().read()
        backend.close()
        held.pop().sendall(ANSWER)
