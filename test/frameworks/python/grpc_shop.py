"""A shop on grpcio. A call's message is the path of an order."""

import concurrent.futures
import os

import grpc

import clients


def show(path, context):
    order = int(path.rsplit(b"/", 1)[1])
    clients.stock(order)
    with clients.database().connection() as connection:
        connection.execute(*clients.query(order))
    clients.look_up(order)
    return b""


handlers = grpc.method_handlers_generic_handler("test.Relay", {"Call": grpc.unary_unary_rpc_method_handler(show)})
server = grpc.server(concurrent.futures.ThreadPoolExecutor(8), [handlers])
server.add_insecure_port(os.environ["LISTEN"])
server.start()
server.wait_for_termination()
