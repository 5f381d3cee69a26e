// Which request nginx holds an upstream connection for. The connection logs to that request's log.
#ifndef NGINX_H
#define NGINX_H

#include "runtimes/proxy.h"

// Offsets that no build option moves: in ngx_connection_t, ngx_log_t, ngx_http_log_ctx_t, ngx_http_request_t
// and ngx_http_v2_stream_t.
#define NGX_CONNECTION_FD 24
#define NGX_CONNECTION_LOG 80
#define NGX_LOG_DATA 40
#define NGX_CONTEXT_REQUEST 8
#define NGX_REQUEST_CONNECTION 8
#define NGX_STREAM_NODE 16

// What a request begins with: "HTTP".
#define NGX_HTTP_MODULE 0x50545448

// Returns the ngx_connection_t of a socket, or 0. The lowest bit of the word in epoll is a flag.
INLINE u64 nginx_connection(u64 sk)
{
	u64 connection = epoll_data(sk) & ~1ULL;

	return connection && socket_of(user_word(connection + NGX_CONNECTION_FD)) == sk ? connection : 0;
}

GLOBAL int nginx_refer(u32 slot, u32 dialing)
{
	struct work *w = find_work(slot);

	USE(dialing);
	if (!w)
		return 0;
	refer_to_nothing(w);

	u64 upstream = nginx_connection(w->sk);

	if (!upstream)
		return 0;

	u64 context = user_word(user_word(upstream + NGX_CONNECTION_LOG) + NGX_LOG_DATA);
	u64 request = user_word(context + NGX_CONTEXT_REQUEST), client = user_word(context);

	if ((u32)user_word(request) != NGX_HTTP_MODULE ||
	    user_word(request + NGX_REQUEST_CONNECTION) != client)
		return 0;

	// An HTTP/2 stream has a copy of the real connection, with the same descriptor.
	u64 sk = socket_of(user_word(client + NGX_CONNECTION_FD));

	if (!refer_unless_http2(w, sk))
		return 0;

	u32 offset = find_link(w->pid, LINK_NGINX_STREAM, request, MAX_LINK_WORDS, nginx_connection(sk));

	// A stream's node begins with its ID.
	if (offset)
		reference_of(w)->request = (struct request_id){
			sk, (u32)user_word(user_word(user_word(request + offset) + NGX_STREAM_NODE))
		};
	return 0;
}

#endif

REGISTER_RUNTIME(6, NGINX, .traits = NEVER_PIPELINES, .refer = nginx_refer)
