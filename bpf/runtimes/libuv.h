// libuv, which is the event loop of Node and of uvloop.
#pragma once

// Where a stream has its type and its descriptor.
#define UV_HANDLE_TYPE 16
#define UV_STREAM_FD 184
#define UV_NAMED_PIPE 7
#define UV_TCP 12
