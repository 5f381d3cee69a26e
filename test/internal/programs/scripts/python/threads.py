"""A Python service with a thread for each connection.

GET /ROUTE/REST sleeps a little, and calls /REST at the backend in the way that the function ROUTE has.
"""

import asyncio
import concurrent.futures
import http.server
import os
import queue
import random
import sys
import threading
import time

from blocking import call

pool = concurrent.futures.ThreadPoolExecutor(16)
queues = {}
loop = asyncio.new_event_loop()
threading.Thread(target=loop.run_forever, daemon=True).start()


def executor(path):
    pool.submit(call, path).result()


def nested(path, inner=concurrent.futures.ThreadPoolExecutor(4)):
    pool.submit(lambda: inner.submit(call, path).result()).result()


def thread(path):
    started = threading.Thread(target=call, args=[path])
    started.start()
    started.join()


def on_loop(path):
    asyncio.run_coroutine_threadsafe(asyncio.to_thread(call, path), loop).result()


def closures(path):
    """A closure is the request's own if its caller has defined it, or been passed it."""

    def fetch():
        call(path)

    def load():
        cached(fetch)

    load()


def cached(compute):
    compute()


def mixed(path):
    random.choice([call, closures, executor, executor, nested, thread, on_loop])(path)


def work(jobs):
    while True:
        each, done = jobs.get()
        call(each)
        done.set()


def submit(path, target):
    """One thread, which the first request starts, makes the calls of all."""
    fresh = queue.Queue()
    jobs = queues.setdefault(target, fresh)
    if jobs is fresh:
        threading.Thread(target=target, args=[jobs], daemon=True).start()
        time.sleep(0.1)
    done = threading.Event()
    jobs.put((path, done))
    done.wait()


def run(jobs):
    work(jobs)


def supervise(jobs):
    started = threading.Thread(target=work, args=[jobs], daemon=True)
    started.start()
    started.join()


def worker(path):
    submit(path, work)


def nested_worker(path):
    submit(path, run)


def supervised_worker(path):
    submit(path, supervise)


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        _, route, rest = self.path.split("/", 2)
        time.sleep(random.uniform(0, 0.02))
        globals()[route]("/" + rest)
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 1024


host, port = os.environ["LISTEN"].split(":")
server = Server((host, int(port)), Handler)
print(f"ready listen={host}:{server.server_port}", file=sys.stderr, flush=True)
server.serve_forever()
