"""Gives a new connection to OpenSSL and prints the socket's TCP_ULP. After a line on standard input it makes a call,
and prints the status line. Debian 12 builds OpenSSL without kernel TLS, so this sets the option as SSL_set_fd would."""

import socket
import ssl
import sys

TCP_ULP = 31

context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
print("ready listen=stdin", file=sys.stderr, flush=True)
plain = socket.create_connection(sys.stdin.readline().strip().split(":"), timeout=600)
plain.setsockopt(socket.IPPROTO_TCP, TCP_ULP, b"tls")
with context.wrap_socket(plain, do_handshake_on_connect=False) as secure:
    print(secure.getsockopt(socket.IPPROTO_TCP, TCP_ULP, 16).rstrip(b"\0").decode(), flush=True)
    sys.stdin.readline()
    secure.sendall(b"GET /status/204/ HTTP/1.0\r\n\r\n")
    print(secure.makefile().readline().strip(), flush=True)
