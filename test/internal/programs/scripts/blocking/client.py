"""Clients that wait for their server. The argument names one. Each line of standard input is `HOST PORT PATH`, and is
answered with a line that holds what the server sent."""

import asyncio
import functools
import http.client
import signal
import smtplib
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pymysql
import requests

session, pool = requests.Session(), ThreadPoolExecutor(1)


def urlopen(url):
    return urllib.request.urlopen(url).read().decode()


@functools.cache
def connection(host, port):
    return http.client.HTTPConnection(host, port, timeout=600)


def http_client(host, port, path):
    connection(host, port).request("GET", path)
    return connection(host, port).getresponse().read().decode()


streams = {}
loop = functools.cache(asyncio.new_event_loop)


async def stream(host, port, path):
    reader, writer = streams.pop(port, None) or await asyncio.open_connection(host, port)
    writer.write(f"GET {path} HTTP/1.1\r\nHost: test\r\n\r\n".encode())
    head = await reader.readuntil(b"\r\n\r\n")
    if b"Connection: close" in head:
        body = await reader.read()
        writer.close()
        return body.decode()
    streams[port] = reader, writer
    return (await reader.readexactly(int(head.split()[-1]))).decode()


def smtp(host, port):
    client = smtplib.SMTP(local_hostname="test")
    greeting = client.connect(host, port)[1].decode()
    client.close()
    return greeting


def mysql(host, port):
    try:
        pymysql.connect(host=host, port=port)
    except pymysql.MySQLError as error:
        return error.args[1]


def call(style, host, port, path):
    url = f"http://{host}:{port}{path}"
    return {
        "urlopen": lambda: urlopen(url),
        "urlopen-in-a-thread": lambda: pool.submit(urlopen, url).result(),
        "requests": lambda: session.get(url).text,
        "requests-with-timeout": lambda: session.get(url, timeout=600).text,
        "requests-with-connect-timeout": lambda: session.get(url, timeout=600 if path == "/warm" else (600, None)).text,
        "http-client-with-timeout": lambda: http_client(host, port, path),
        "asyncio": lambda: loop().run_until_complete(stream(host, port, path)),
        "smtplib": lambda: smtp(host, port),
        "pymysql": lambda: mysql(host, port),
    }[style]()


for number in signal.SIGUSR1, signal.SIGCHLD:
    signal.signal(number, lambda *_: None)
print("ready listen=stdin", file=sys.stderr, flush=True)
for line in sys.stdin:
    host, port, path = line.split()
    try:
        print(call(sys.argv[1], host, int(port), path), flush=True)
    except Exception as error:
        print(repr(error), flush=True)
