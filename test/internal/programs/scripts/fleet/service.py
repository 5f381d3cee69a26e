"""Services that answer /relay/REST with /REST at BACKEND, through one pool of the client that the argument names."""

import asyncio
import http.server
import os
import sys

ORIGIN = "http://" + os.environ["BACKEND"]
HOST = os.environ["LISTEN"].split(":")[0]
# Pools keep their connections for as long as a test's agent takes to start.
KEPT = 600


def announce(port):
    print(f"ready listen={HOST}:{port}", file=sys.stderr, flush=True)


def serve_with_threads(get):
    class Handler(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def do_GET(self):
            body = get(ORIGIN + self.path.removeprefix("/relay")).content
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))

    http.server.ThreadingHTTPServer.request_queue_size = 128
    server = http.server.ThreadingHTTPServer((HOST, 0), Handler)
    announce(server.server_port)
    server.serve_forever()


async def serve_with_asyncio(client):
    import aiohttp.web

    if client == "aiohttp":
        session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(keepalive_timeout=KEPT))

        async def get(url):
            async with session.get(url) as response:
                return await response.read()
    else:
        import httpx

        pool = httpx.AsyncClient(limits=httpx.Limits(keepalive_expiry=KEPT))

        async def get(url):
            return (await pool.get(url)).content

    async def relay(request):
        return aiohttp.web.Response(body=await get(ORIGIN + request.path.removeprefix("/relay")))

    runner = aiohttp.web.ServerRunner(aiohttp.web.Server(relay))
    await runner.setup()
    await aiohttp.web.TCPSite(runner, HOST, 0).start()
    announce(runner.addresses[0][1])
    await asyncio.Future()


def main(client):
    if client in ("aiohttp", "httpx-async"):
        asyncio.run(serve_with_asyncio(client))
    elif client == "httpx":
        import httpx

        serve_with_threads(httpx.Client(limits=httpx.Limits(keepalive_expiry=KEPT)).get)
    else:
        import requests

        session = requests.Session()
        options = {
            "requests": {"timeout": 60},
            "requests-without-timeout": {},
            "requests-with-token": {"timeout": 60, "headers": {"Authorization": "token X"}},
        }[client]
        serve_with_threads(lambda url: session.get(url, **options))


main(sys.argv[1])
