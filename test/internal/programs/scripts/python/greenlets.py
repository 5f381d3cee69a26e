"""A Python service on gevent.

GET /ROUTE/REST sleeps a little, and calls /REST at the backend in the way that the function ROUTE has.
"""

import gevent.monkey

gevent.monkey.patch_all()

import http.client  # noqa: E402
import os  # noqa: E402
import random  # noqa: E402
import sys  # noqa: E402

import gevent.event  # noqa: E402
import gevent.pywsgi  # noqa: E402
import gevent.queue  # noqa: E402

import blocking  # noqa: E402

jobs, closures = gevent.queue.Queue(), []


def mixed(path, depth=None):
    depth = random.choice([0, 1, 300]) if depth is None else depth
    return mixed(path, depth - 1) if depth else blocking.call(path)


def call_alone(path):
    """No event loop has seen its socket by the time of the request."""
    conn = http.client.HTTPConnection(blocking.address)
    conn.request("GET", path)
    conn.getresponse().read()
    conn.close()


def work():
    for path, done in jobs:
        call_alone(path)
        done.set()


def worker(path):
    done = gevent.event.Event()
    jobs.put((path, done))
    done.wait()


def spawned(path):
    """Its frames may lie where those of a closed connection's greenlet have."""
    gevent.spawn(blocking.call, path).get()


def threadpool(path):
    gevent.get_hub().threadpool.apply(call_alone, [path])


def traded(path):
    """Each request leaves a job, and runs whichever is the oldest."""
    closures.append(lambda: blocking.call(path))
    gevent.sleep(random.uniform(0, 0.02))
    job = closures.pop(0)
    job()


def application(environ, start_response):
    _, route, rest = environ["PATH_INFO"].split("/", 2)
    gevent.sleep(random.uniform(0, 0.02))
    globals()[route]("/" + rest)
    start_response("200 OK", [("Content-Length", "0")])
    return []


gevent.spawn(work)
host, port = os.environ["LISTEN"].split(":")
server = gevent.pywsgi.WSGIServer((host, int(port)), application, backlog=1024, log=None)
server.start()
print(f"ready listen={host}:{server.server_port}", file=sys.stderr, flush=True)
server.serve_forever()
