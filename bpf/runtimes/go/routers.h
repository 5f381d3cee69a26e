// Reports what the routers of a Go program have matched, each with the path that it was given.
//
// Some have a place at which the match is at hand. The others keep it in an object from a pool, which is
// noted as they begin and read as the response leaves.
#pragma once

#include "lib/uprobe.h"
#include "request/route.h"
#include "runtimes/go/parents.h"

#define GORILLA_PREFIX 2
// How many of chi's routers may lie in each other.
#define MAX_CHAIN 8

struct pooled_match {
	u64 object, mark;
	struct iovec seen;
	u32 generation, seq;
	enum go_router_kind kind;
	u32 pad;
};

// By request. That of an HTTP/1 connection stays until the next, so the oldest make room.
MAP(us_go_matches, LRU_HASH, struct request_id, struct pooled_match, 8192);

INLINE const struct go_router *find_router(u32 pid, u32 kind)
{
	const struct go_layout *go = go_layout(pid);

	return go ? &go->routers[BOUND(kind, ROUTER_SLOTS - 1)] : NULL;
}

// Follows a router's path from go_work.args, and leaves in go_work.pattern the word that it leads to and the
// one behind that.
GLOBAL int follow_router(u32 slot, u32 kind, u32 which)
{
	struct work *w = find_work(slot);
	const struct go_router *router = w ? find_router(w->pid, kind) : NULL;
	u64 index = BOUND(which, 7);

	if (!w || !router || index >= ROUTER_PATHS)
		return 0;

	struct go_work *own = go_work(w);
	const struct go_path *path = &router->paths[index];

	own->pattern.base = own->args[BOUND(path->arg, 7)];
	own->pattern.len = own->args[BOUND(path->arg + 1, 7)];
#pragma unroll
	for (u32 i = 0; i < sizeof(path->offsets) / sizeof(path->offsets[0]) && i < path->hops; i++)
		bpf_probe_read_user(&own->pattern, sizeof(own->pattern),
				    (void *)own->pattern.base + path->offsets[i]);
	return 0;
}

INLINE struct iovec *router_value(u32 slot, struct work *w, u32 kind, enum router_path which)
{
	follow_router(slot, kind, which);
	return &go_work(w)->pattern;
}

// Adds a string to the first len bytes of work.event_data. Returns the new length, or 0.
INLINE u32 add_text(struct work *w, u32 len, const struct iovec *text)
{
	return text->len && text->len <= MAX_ROUTE && len + text->len <= 2 * MAX_ROUTE &&
			       !bpf_probe_read_user(w->event_data + BOUND(len, 2 * MAX_ROUTE - 1),
						    BOUND(text->len, 2 * MAX_ROUTE - 1), (void *)text->base)
		       ? len + text->len
		       : 0;
}

// The same for each of the slice of strings in go_work.pattern.
INLINE u32 add_chain(struct work *w, u32 len)
{
	struct go_work *own = go_work(w);
	u64 parts = own->pattern.base, count = own->pattern.len;

	// In memory, so that the verifier does not follow each value that it can have.
	own->value = count && count <= MAX_CHAIN ? len : 0;
#pragma nounroll
	for (u32 i = 0; i < MAX_CHAIN && i < count && own->value; i++) {
		bpf_probe_read_user(&own->pattern, sizeof(own->pattern),
				    (void *)parts + i * sizeof(own->pattern));
		own->value = add_text(w, *(volatile u64 *)&own->value, &own->pattern);
	}
	return own->value;
}

// Reports the match in an object from a pool, unless that has gone to another request meanwhile.
GLOBAL int go_report_pooled_route(u32 slot, u32 stream, u32 seq)
{
	struct work *w = find_work(slot);
	struct request_id request = { w ? w->sk : 0, stream };
	struct pooled_match *match = bpf_map_lookup_elem(&us_go_matches, &request);

	if (!w || !match || match->generation != w->generation || match->seq != seq)
		return 0;
#pragma unroll
	for (u32 i = 0; i < 8; i++)
		go_work(w)->args[i] = match->object;

	u32 kind = match->kind, seen = add_text(w, 0, &match->seen);
	struct iovec *text = router_value(slot, w, kind, ROUTER_TEXT);
	u32 len = !seen ? 0 : kind == GO_CHI ? add_chain(w, seen) : add_text(w, seen, text);

	if (router_value(slot, w, kind, ROUTER_MARK)->base == match->mark)
		report_route(w, seq, kind == GO_CHI ? ROUTE_MATCHED_CHAIN : ROUTE_MATCHED, seen, len);
	if (stream)
		bpf_map_delete_elem(&us_go_matches, &request);
	return 0;
}

// Sets work.sk and work.stream_id to the request in flight that a context derives from.
GLOBAL int find_routed_request(u32 slot, u64 context)
{
	struct work *w = find_work(slot);
	const struct go_layout *go = w ? go_layout(w->pid) : NULL;
	u64 child;

	if (!w || !go)
		return false;

	struct request_id request = sole_request(find_served_context(w->pid, context, &child));
	struct conn *conn = find_conn(request.sk);

	if (!conn)
		return false;
	w->sk = request.sk;
	w->stream_id = request.stream;
	w->generation = conn->generation;
	return request.stream ||
	       (conn->asked != conn->answered && child &&
		child == context_of_cancel(user_word(go_conn(conn)->server + go->conn_cur_req) +
					   go->response_cancel));
}

GLOBAL int go_router_hit(u32 slot, u32 kind)
{
	struct work *w = find_work(slot);
	const struct go_router *router = w ? find_router(w->pid, kind) : NULL;

	if (!w || !router || !find_routed_request(slot, router_value(slot, w, kind, ROUTER_CONTEXT)->base))
		return 0;

	struct conn *conn = find_conn(w->sk);

	if (!conn)
		return 0;

	u32 seq = w->stream_id ?: conn->answered;

	if (!router->paths[ROUTER_MARK].hops) {
		enum route_form form =
			kind == GO_SERVE_MUX ? ROUTE_MATCHED_PATTERN
			: kind == GO_GORILLA &&
					router_value(slot, w, kind, ROUTER_KIND)->base == GORILLA_PREFIX
				? ROUTE_MATCHED_PREFIX
				: ROUTE_MATCHED;
		u32 seen = add_text(w, 0, router_value(slot, w, kind, ROUTER_SEEN));

		report_route(w, seq, form, seen,
			     seen ? add_text(w, seen, router_value(slot, w, kind, ROUTER_TEXT)) : 0);
		return 0;
	}

	struct request_id request = { w->sk, w->stream_id };
	struct pooled_match *outer = bpf_map_lookup_elem(&us_go_matches, &request);

	if (outer && outer->generation == w->generation && outer->seq == seq)
		return 0;

	struct pooled_match match = { go_work(w)->args[BOUND(router->paths[ROUTER_MARK].arg, 7)],
				      .generation = w->generation, .seq = seq, .kind = kind };

	match.mark = router_value(slot, w, kind, ROUTER_MARK)->base;
	match.seen = *router_value(slot, w, kind, ROUTER_SEEN);
	if (bpf_map_update_elem(&us_go_matches, &request, &match, BPF_ANY))
		count(FAULT_MAP_FULL);
	go_conn(conn)->has_pooled_routes = true;
	return 0;
}

UPROBE(us_go_route)
{
	u32 pid = current_pid(), slot, kind = 0;
	const struct go_layout *go = go_layout(pid);
	u64 code = INSTRUCTION(regs) - code_start();

	if (!go)
		return;
#pragma unroll
	for (u32 i = 1; i < GO_ROUTERS; i++)
		kind = go->routers[i].code == code ? i : kind;

	struct work *w = kind || go->routers[0].code == code ? acquire_work(&slot) : NULL;

	if (!w)
		return;
	w->pid = pid;
	take_go_arguments(go_work(w), regs);
	go_router_hit(slot, kind);
	release_work(w);
}
