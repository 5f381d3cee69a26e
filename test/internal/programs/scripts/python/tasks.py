"""A Python service on an event loop. SERVER is streams, aiohttp or uvicorn, and LOOP may be uvloop.

GET /ROUTE/REST sleeps a little, and calls /REST at the backend in the way that the function ROUTE has.
With WORKERS set, that many forked processes serve.
"""

import asyncio
import contextvars
import gc
import os
import random
import socket
import ssl
import sys
import threading

import blocking

idle = []
readers = set()
background = set()
queues = {}
serving = None
if "CERT" in os.environ:
    serving = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    serving.load_cert_chain(os.environ["CERT"])


async def nap():
    await asyncio.sleep(random.uniform(0, 0.02))


async def call(path):
    reader, writer = idle.pop() if idle else await asyncio.open_connection(*blocking.BACKEND, ssl=blocking.calling)
    readers.add(reader)  # Its protocol has only a weak reference, and so has the loop to this task.
    writer.write(f"GET {path} HTTP/1.1\r\nHost: backend\r\n\r\n".encode())
    head = await reader.readuntil(b"\r\n\r\n")
    await reader.readexactly(int(head.lower().split(b"content-length:")[1].split()[0]))
    idle.append((reader, writer))


async def direct(path):
    await nap()
    await call(path)


async def child(path):
    """The task is running before anything waits for it."""
    task = asyncio.create_task(direct(path))
    await nap()
    await task


async def looping(path):
    for each in [path]:
        await direct(each)


async def gather(path):
    await asyncio.gather(nap(), looping(path))


async def collected(path):
    """The collector runs at nearly every allocation, and so between those of a task and of its context."""
    unfreed = [contextvars.Context() for _ in range(300)]  # A context from the free list is no allocation.
    usual = gc.get_threshold()
    gc.set_threshold(random.randint(1, 4))
    task = asyncio.create_task(looping(path))
    gc.set_threshold(*usual)
    unfreed.clear()
    await task


async def wait_for(path):
    await asyncio.wait_for(child(path), 60)


async def group(path):
    if sys.version_info < (3, 11):
        return await asyncio.wait([asyncio.ensure_future(direct(path))])
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(nap())
        tasks.create_task(direct(path))


async def executor(path):
    await nap()
    await asyncio.get_running_loop().run_in_executor(None, blocking.call, path)


async def to_thread(path):
    await nap()
    await asyncio.to_thread(blocking.call, path)


async def tasks(path):
    await random.choice([direct, child, gather, wait_for, group])(path)


async def executors(path):
    await random.choice([executor, to_thread])(path)


async def mixed(path):
    await random.choice([tasks, tasks, executors])(path)


async def aiohttp_client(path, sessions=[]):
    import aiohttp

    if not sessions:
        sessions.append(aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=32)))
    await nap()
    async with sessions[0].get("http://%s:%d" % blocking.BACKEND + path) as response:
        await response.read()


async def httpx_client(path, clients=[]):
    import httpx

    if not clients:
        # Its pool takes quadratic time over waiting calls, so they wait here.
        clients.extend([httpx.AsyncClient(timeout=None, verify=False), asyncio.Semaphore(8)])
    await nap()
    async with clients[1]:
        await clients[0].get("http://%s:%d" % blocking.BACKEND + path)


async def anyio_thread(path):
    """As Starlette runs a handler that is no coroutine."""
    import anyio

    await nap()
    await anyio.to_thread.run_sync(blocking.call, path)


def detach(coroutine):
    task = asyncio.create_task(coroutine)
    background.add(task)
    task.add_done_callback(background.discard)


async def work(jobs):
    while True:
        each, done = await jobs.get()
        await call(each)
        done.set_result(None)


async def submit(path, name, start):
    """One task, which the first request starts, makes the calls of all."""
    first = name not in queues
    jobs = queues.setdefault(name, asyncio.Queue())
    if first:
        start(jobs)
    done = asyncio.get_running_loop().create_future()
    jobs.put_nowait((path, done))
    await done
    await (asyncio.sleep(0.1) if first else nap())


async def worker(path):
    await submit(path, "plain", lambda jobs: detach(work(jobs)))


async def nested_worker(path):
    async def run(jobs):
        await nap()
        await work(jobs)

    await submit(path, "nested", lambda jobs: detach(run(jobs)))


async def watched_worker(path):
    def start(jobs):
        task = asyncio.create_task(work(jobs))
        background.add(task)
        task.add_done_callback(lambda task: print("the worker has ended", file=sys.stderr))

    await submit(path, "watched", start)


async def supervised_worker(path):
    async def supervise(jobs):
        await asyncio.gather(work(jobs), work(jobs))

    await submit(path, "supervised", lambda jobs: detach(supervise(jobs)))


async def watched(path):
    """A task with a loop and a done callback, which is awaited all the same."""
    task = asyncio.create_task(looping(path))
    task.add_done_callback(lambda task: None)
    await task


async def timer(path):
    """The call comes after the response, and belongs to this request."""
    asyncio.get_running_loop().call_later(0.002, lambda: detach(later(path)))


async def later(path):
    await gate(path).wait()
    await call(path)


def gate(path, gates={}):
    return gates.setdefault(path, asyncio.Event())


async def release(path):
    """Lets a late call go, and stays in flight meanwhile."""
    gate(path).set()
    await asyncio.sleep(0.05)


async def fresh(path):
    """A new context takes the address of one that has just worked for this request."""
    contextvars.copy_context()
    await contextvars.Context().run(asyncio.create_task, direct(path))


async def thread(path):
    done = asyncio.Event()
    loop = asyncio.get_running_loop()
    threading.Thread(target=lambda: (blocking.call(path), loop.call_soon_threadsafe(done.set))).start()
    await done.wait()


async def handle(target):
    _, route, rest = target.split("/", 2)
    if route in globals():
        await globals()[route]("/" + rest)


async def streams(listener):
    async def serve(reader, writer):
        try:
            while True:
                head = reader.readuntil(b"\r\n\r\n")
                head = await (asyncio.wait_for(head, 600) if "IDLE_LIMIT" in os.environ else head)
                target = head.split()[1].decode()
                await handle(target)
                writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
                await writer.drain()
                if target.startswith("/after/"):
                    # This task goes on with a request that has ended, while the next has been read.
                    await asyncio.sleep(0.05)
                    await call(target[len("/after"):])
        except (asyncio.IncompleteReadError, ConnectionError):
            writer.close()

    await asyncio.start_server(serve, sock=listener, backlog=1024, ssl=serving)


async def aiohttp_server(listener):
    from aiohttp import web

    async def serve(request):
        await handle(request.path)
        return web.Response()

    runner = web.ServerRunner(web.Server(serve, access_log=None))
    await runner.setup()
    await web.SockSite(runner, listener, backlog=1024, ssl_context=serving).start()


async def uvicorn_server(listener):
    import uvicorn

    async def app(scope, receive, send):
        await handle(scope["path"])
        await send({"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"0")]})
        await send({"type": "http.response.body"})

    config = uvicorn.Config(app, lifespan="off", log_level="error", timeout_keep_alive=600, ws="none")
    detach(uvicorn.Server(config).serve([listener]))


async def main(listener):
    servers = {"streams": streams, "aiohttp": aiohttp_server, "uvicorn": uvicorn_server}
    await servers[os.environ.get("SERVER", "streams")](listener)
    print("ready listen=%s:%d" % listener.getsockname(), file=sys.stderr, flush=True)
    await asyncio.Event().wait()


if os.environ.get("LOOP") == "uvloop":
    import uvloop

    uvloop.install()
host, port = os.environ["LISTEN"].split(":")
listener = socket.create_server((host, int(port)), backlog=1024)
for _ in range(int(os.environ.get("WORKERS", 0))):
    if not os.fork():
        asyncio.run(main(listener))
if "WORKERS" in os.environ:
    os.wait()
else:
    asyncio.run(main(listener))
