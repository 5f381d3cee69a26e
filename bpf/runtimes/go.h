// Go: goroutines and contexts say which request code works for.
#ifndef GO_H
#define GO_H

#include "runtimes/go/field.h"
#include "runtimes/go/header.h"
#include "runtimes/go/kafka.h"
#include "runtimes/go/probes.h"
#include "runtimes/go/route.h"
#include "runtimes/go/routers.h"
#include "runtimes/go/streams.h"

INLINE bool go_serve(struct work *w, struct conn *conn, const struct runtime *runtime)
{
	// A handler has taken the connection over.
	if (go_conn(conn)->g)
		go_forget_conn(w->sk);

	// An HTTP/2 stream's handler runs on another goroutine, where a probe finds it.
	u64 goid = w->stream_id ? 0 : calling_goroutine(&runtime->go);

	if (goid && !go_conn(conn)->searched)
		go_adopt_conn(w->sk, w->pid, goid);
	if (goid && !go_conn(conn)->g)
		request_work(w)->service.execution = (struct execution){ goid, w->pid, EXECUTION_GOROUTINE };
	return true;
}

INLINE void go_responds(u32 slot, struct work *w, const struct conn *conn)
{
	const struct go_conn *own = go_conn(conn);
	bool first = !request_conn(conn)->status;
	u64 response = own->g && (own->mark || (first && own->route.pattern))
			       ? user_word(own->server + own->route.cur_req)
			       : 0;

	read_go_response(go_work(w), response);
	if (first && response)
		go_report_route(slot, w, conn);
	if (first && own->has_pooled_routes)
		go_report_pooled_route(slot, 0, conn->answered);
}

// A request's name is the address of its context.
INLINE u64 go_name(struct work *w, struct conn *conn)
{
	const struct go_conn *own = go_conn(conn);
	const struct go_work *work = go_work(w);

	request_conn(conn)->nameless = !own->mark;
	request_work(w)->ended.mark = own->mark;
	return own->mark && work->response ? context_of_closure(go_response_field(work, own->route.cancel))
					   : 0;
}

INLINE void go_stream_responds(u32 slot, const struct conn *conn, u32 stream)
{
	if (go_conn(conn)->has_routes)
		go_report_stream_route(slot, stream);
	if (go_conn(conn)->has_pooled_routes)
		go_report_pooled_route(slot, stream, stream);
}

INLINE u64 go_current(const struct runtime *runtime, bool unique)
{
	return unique ? calling_goroutine(&runtime->go) : REGISTER(GO_G, user_regs());
}

// C code in a Go program may do as it likes with its sockets.
INLINE bool go_is_evented(u64 sk, u32 pid, const struct runtime *runtime)
{
	return calling_goroutine(&runtime->go);
}

INLINE bool go_is_net_http(const struct conn *conn)
{
	return go_conn(conn)->server;
}

INLINE void go_end_conn(u64 sk, const struct conn *conn)
{
	if (go_conn(conn)->server)
		go_forget_conn(sk);
}

INLINE void go_end_stream(u64 sk, u32 stream, const struct http2_stream *x)
{
	// One key serves for both, to spare the verifier's stack.
	struct execution execution = { go_http2_stream(x)->goid, x->pid, EXECUTION_GOROUTINE };

	execution_drop(&execution, sk, stream);
	execution.id = go_http2_stream(x)->context;
	execution.kind = EXECUTION_GO_CONTEXT;
	execution_drop(&execution, sk, stream);
}

#endif

REGISTER_PART(conn, go)
REGISTER_PART(http2_stream, go)
REGISTER_PART(work, go)
REGISTER_RUNTIME(2, GOROUTINES, .traits = OWN_SCHEDULER | KNOWS_ITS_SOCKETS, .refer = go_refer,
		 .at_call = go_at_call, .serve = go_serve, .name = go_name, .current = go_current,
		 .is_evented = go_is_evented, .still_serves = go_is_adopter,
		 .never_pipelines = go_is_net_http, .responds = go_responds,
		 .stream_responds = go_stream_responds, .forget_conn = go_end_conn,
		 .forget_stream = go_end_stream)
