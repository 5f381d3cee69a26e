"""Answers GET /OPERATION/ID with calls of the usual clients. protocols_test.go lists the spans of each."""

import os
import socket
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pika  # type: ignore[import]
import pymemcache  # type: ignore[import]
import pymongo  # type: ignore[import]
from paho.mqtt import client as paho  # type: ignore[import]

SECRET = os.environ["SECRET"]

plain = pymongo.MongoClient(os.environ["MONGODB"]).shop.python
squeezed = pymongo.MongoClient(os.environ["MONGODB"], compressors="zlib").shop.zlib
cache = pymemcache.PooledClient(os.environ["MEMCACHED"])

broker = pika.BlockingConnection(pika.URLParameters(f"amqp://{os.environ['RABBITMQ']}?heartbeat=0"))
broker_lock = threading.Lock()
kept = broker.channel()
kept.queue_declare("python")
kept.confirm_delivery()

mqtt = paho.Client()
mqtt.connect("127.0.0.1", int(os.environ["MQTT"].split(":")[1]))
mqtt.subscribe("python/1", 1)
mqtt.loop_start()


def documents(collection: pymongo.collection.Collection, key: str) -> None:
    collection.insert_one({"_id": key, SECRET: SECRET * 2000})
    with suppress(pymongo.errors.DuplicateKeyError):
        collection.insert_one({"_id": key})
    assert collection.find_one({"_id": key})[SECRET] == SECRET * 2000
    with suppress(pymongo.errors.OperationFailure):
        collection.find_one({"_id": {"$" + SECRET: 1}})


def cached(key: str) -> None:
    cache.set(key, SECRET * 2000)  # This asks for no reply.
    assert cache.get_many([key, key + "missing"]) == {key: SECRET.encode() * 2000}
    with suppress(pymemcache.MemcacheClientError):
        cache.incr(key, 1)


def meta(key: str) -> None:
    """No client in Debian speaks this protocol."""
    with socket.create_connection(("127.0.0.1", int(os.environ["MEMCACHED"].split(":")[1]))) as connection:
        replies = connection.makefile("rb")
        for commands, lines in (
            (f"ms {key} {len(key)}\r\n{key}", 1),
            (f"mg {key} v q\r\nmg {key}missing v q\r\nmn", 3),
            (f"ma {key}", 1),
        ):
            connection.sendall(f"{commands}\r\n".encode())
            for _ in range(lines):
                assert replies.readline()


def exchange(channel: pika.channel.Channel, key: str) -> None:
    channel.basic_publish("", "python", key * 20000, pika.BasicProperties(headers={SECRET: key}))
    assert channel.basic_get("python", auto_ack=True)[2] == key.encode() * 20000
    with suppress(pika.exceptions.UnroutableError):
        channel.basic_publish("", "nowhere", key, mandatory=True)


def on_kept_channel(key: str) -> None:
    with broker_lock:
        exchange(kept, key)


def on_new_channel(key: str) -> None:
    with broker_lock, broker.channel() as channel:
        channel.confirm_delivery()
        exchange(channel, key)


def publish(key: str) -> None:
    for qos in range(3):
        mqtt.publish(f"python/{qos}", key, qos).wait_for_publish()


def look_up(_: str) -> None:
    socket.getaddrinfo("ok.test.", 80)
    socket.gethostbyname("big.test.")
    with suppress(socket.gaierror):
        socket.gethostbyname("missing.test.")


def time_out(_: str) -> None:
    with suppress(socket.gaierror):
        socket.gethostbyname("slow.test.")


OPERATIONS: dict[str, Callable[[str], None]] = {
    "mongodb": lambda key: documents(plain, key),
    "compressed": lambda key: documents(squeezed, key),
    "memcached": cached,
    "meta": meta,
    "amqp": on_kept_channel,
    "channel": on_new_channel,
    "mqtt": publish,
    "dns": look_up,
    "timeout": time_out,
}


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self) -> None:
        _, operation, number = self.path.split("/")
        OPERATIONS[operation](SECRET + number)
        self.send_response_only(200)
        self.send_header("Content-Length", "0")
        self.end_headers()


server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
print(f"ready listen=127.0.0.1:{server.server_port}", file=sys.stderr, flush=True)
server.serve_forever()
