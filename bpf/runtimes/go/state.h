// Go's parts of a connection, an HTTP/2 stream and a running hook.
#pragma once

#include "runtimes/runtime.h"

// A copy of the part of struct go_layout that leads from a conn to its request's pattern.
struct route_offsets {
	u16 cur_req, request, pattern, text, cancel;
};

struct go_conn {
	// For net/http's server: its conn, the context and the goroutine that last as long, and that
	// goroutine's g.
	u64 server, context, goroutine, g;
	// What the contexts of its requests have in common, or 0 if the program makes no call with a context.
	u64 mark;
	struct route_offsets route;
	bool searched;
	// Some stream has had an http.Request that may hold a pattern.
	bool has_routes;
	// Some request has had an entry in us_go_matches.
	bool has_pooled_routes;
	// It has had a request without one, so the probe in ServeMux has been asked for.
	bool mux_settled;
	// The latest stream whose block was found to have no traceparent while it lay in the write buffer.
	u32 last_scanned;
	// The stream at which its HPACK tables are next copied, and how far that is from the last.
	u32 copy_due, copy_gap;
};

// For a server.
struct go_http2_stream {
	// Its handler's goroutine and context.
	u64 goid, context, context_mark;
	// For net/http: the Request that the handler was given.
	u64 request, request_mark;
	// The handler's goroutine serves no other stream.
	bool own_goroutine;
};

struct go_work {
	// How many bytes of an operation's items are in work.event_data.
	u32 items;
	// For a probe in an implementation of HTTP/2: the goroutine, the arguments, and the paths from those.
	u64 g, goid, args[8];
	struct go_streams paths;
	// What the last path has led to, and where in the program's memory.
	u64 value, value_at;
	// For net/http's server: the response that is leaving, its first words, and the text of its request's
	// pattern.
	u64 response, response_words[8];
	struct iovec pattern;
};

PART(conn, go);
PART(http2_stream, go);
PART(work, go);

INLINE void take_go_arguments(struct go_work *own, const struct regs *regs)
{
	own->args[0] = GO_ARG1(regs);
	own->args[1] = GO_ARG2(regs);
	own->args[2] = GO_ARG3(regs);
	own->args[3] = GO_ARG4(regs);
	own->args[4] = GO_ARG5(regs);
	own->args[5] = GO_ARG6(regs);
	own->args[6] = GO_ARG7(regs);
}

// A read of the program's memory is dear, so one takes all the fields that are usually wanted.
INLINE void read_go_response(struct go_work *own, u64 response)
{
	own->response = response;
	if (response)
		bpf_probe_read_user(own->response_words, sizeof(own->response_words), (void *)response);
}

INLINE u64 go_response_field(const struct go_work *own, u32 offset)
{
	return offset < sizeof(own->response_words) ? own->response_words[BOUND(offset / 8, 7)]
						    : user_word(own->response + offset);
}

// The agent fills in a layout only for a Go program that it has understood.
INLINE const struct go_layout *go_layout_of(const struct runtime *runtime)
{
	return runtime && runtime->go.goid ? &runtime->go : NULL;
}

INLINE const struct go_layout *go_layout(u32 pid)
{
	return go_layout_of(current_runtime(pid));
}
