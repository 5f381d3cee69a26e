"""The Python service of programs/late-service, in FastAPI. Its background tasks are coroutines or functions."""

import asyncio
import itertools
import os
import socket
import sys
import time
import urllib.request

import aiohttp
import uvicorn
from fastapi import BackgroundTasks, FastAPI

app, turns, tasks, sessions = FastAPI(), itertools.count(), set(), []
BACKEND = f"http://{os.environ['BACKEND']}/"


async def call(ms, rest):
    await asyncio.sleep(ms / 1000)
    if not sessions:
        sessions.append(aiohttp.ClientSession())
    async with sessions[0].get(BACKEND + rest) as reply:
        await reply.read()


def call_in_thread(ms, rest):
    time.sleep(ms / 1000)
    urllib.request.urlopen(BACKEND + rest).read()


def start(coroutine):
    task = asyncio.create_task(coroutine)
    tasks.add(task)
    task.add_done_callback(tasks.discard)


@app.get("/late/{ms}/{rest:path}")
async def late(ms: int, rest: str, background: BackgroundTasks):
    turn = next(turns) % 3
    if turn == 0:
        start(call(ms, rest))
    else:
        # Its 40 threads cannot all sleep for long.
        background.add_task(call_in_thread if turn == 1 and ms < 1000 else call, ms, rest)


@app.get("/poll/{rest:path}")
async def poll(rest: str):
    async def forever():
        for n in itertools.count(1):
            await call(1000, f"{rest}/{n}")

    start(forever())


host, port = os.environ["LISTEN"].split(":")
listener = socket.create_server((host, int(port)), backlog=1024)
print(f"ready listen={host}:{listener.getsockname()[1]}", file=sys.stderr, flush=True)
uvicorn.Server(uvicorn.Config(app, log_level="warning", timeout_keep_alive=600)).run([listener])
