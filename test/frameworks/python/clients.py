"""The blocking clients of the applications on Django and Flask."""

import functools
import os

import psycopg_pool
import redis
import requests

POOL_SIZE = int(os.environ["POOL_SIZE"])
session = requests.Session()
pool = redis.BlockingConnectionPool.from_url(os.environ["REDIS_URL"], max_connections=POOL_SIZE)
cache = redis.Redis(connection_pool=pool)


@functools.cache
def database():
    return psycopg_pool.ConnectionPool(os.environ["DATABASE_URL"], min_size=POOL_SIZE, open=True)


def stock(order):
    session.get(f"http://{os.environ['BACKEND']}/stock/{order}", timeout=60).raise_for_status()


def query(order):
    return f"SELECT price(%s) AS mark_{order % 16}", [order]


def look_up(order):
    cache.exists(*[f"order:{order}"] * (order % 16 + 1))
