"""The grpcio relay. It serves and calls plaintext gRPC alone."""

import concurrent.futures
import json
import os
import sys

import grpc

CODES = {code.value[0]: code for code in grpc.StatusCode}
backend = os.environ["BACKEND"].removeprefix("grpc://")
call = grpc.insecure_channel(backend).unary_unary("/test.Relay/Call") if backend else None


def answer(path: bytes, context: grpc.ServicerContext) -> bytes:
    _, route, rest = path.split(b"/", 2)
    passed = [(name, value) for name, value in context.invocation_metadata() if name == "traceparent"]
    os.write(1, b"served\n")
    if route == b"status":
        context.set_code(CODES[int(rest.split(b"/")[0]) % 200])
        return b""
    if route == b"echo":
        return json.dumps({"Traceparents": [value for _, value in passed] or None}).encode()
    return call(b"/" + rest, metadata=passed if route == b"forward" else None)


server = grpc.server(concurrent.futures.ThreadPoolExecutor(8))
methods = {"Call": grpc.unary_unary_rpc_method_handler(answer)}
server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("test.Relay", methods)])
port = server.add_insecure_port(os.environ["LISTEN"])
server.start()
print(f"ready listen={os.environ['LISTEN'].split(':')[0]}:{port}", file=sys.stderr, flush=True)
server.wait_for_termination()
