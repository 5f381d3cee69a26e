"""A shop on FastAPI, with an included router."""

import contextlib
import os

import asyncpg
import fastapi
import httpx
import redis.asyncio
from fastapi.middleware.cors import CORSMiddleware

POOL_SIZE = int(os.environ["POOL_SIZE"])


@contextlib.asynccontextmanager
async def lifespan(app):
    app.state.backend = httpx.AsyncClient(base_url=f"http://{os.environ['BACKEND']}", timeout=60)
    app.state.database = await asyncpg.create_pool(os.environ["DATABASE_URL"], min_size=POOL_SIZE, max_size=POOL_SIZE)
    pool = redis.asyncio.BlockingConnectionPool.from_url(os.environ["REDIS_URL"], max_connections=POOL_SIZE)
    app.state.cache = redis.asyncio.Redis(connection_pool=pool)
    yield


app = fastapi.FastAPI(lifespan=lifespan)
app.add_middleware(CORSMiddleware)
users = fastapi.APIRouter()


@app.middleware("http")
async def authenticate(request, call_next):
    request.state.user = request.headers.get("Authorization")
    return await call_next(request)


async def prepare(order):
    (await app.state.backend.get(f"/stock/{order}")).raise_for_status()
    await app.state.database.fetchval(f"SELECT price($1) AS mark_{order % 16}", order)
    await app.state.cache.exists(*[f"order:{order}"] * (order % 16 + 1))


@users.get("/orders/{order}")
async def show(name: str, order: int):
    await prepare(order)
    return {"name": name}


@users.get("/receipts/{order}")
async def receipt(name: str, order: int, later: fastapi.BackgroundTasks):
    later.add_task(prepare, order)
    return {"name": name}


app.include_router(users, prefix="/users/{name}")
