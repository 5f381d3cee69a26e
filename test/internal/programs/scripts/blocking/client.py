"""Clients that wait for their server. The argument names one. Each line of standard input is `HOST PORT PATH`, and is
answered with a line that holds what the server sent."""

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
