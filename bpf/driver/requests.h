// What is done once a request's head has passed, in any protocol.
#pragma once

#include "driver/current_request.h"
#include "driver/endings.h"
#include "driver/serving.h"
#include "inject/plan.h"
#include "request/sharing.h"
#include "request/spans.h"

INLINE void describe_ends(struct work *w, enum role role, enum protocol protocol)
{
	w->event.protocol = protocol;
	w->event.role = role;
	w->event.endpoints.tls = w->tls;
	if (w->transport == TRANSPORT_TCP)
		tcp_endpoints(w->sk, &w->event.endpoints);
	else
		w->event.endpoints.family = AF_UNIX;
}

// Fills in work.event for the request whose head has just passed, with its place in a trace.
INLINE void place_request(u32 slot, struct work *w, struct conn *conn, enum protocol protocol)
{
	struct context *context = &w->event.context;

	describe_ends(w, conn->role, protocol);
	w->event.connect_us = conn->connect_us;
	conn->connect_us = 0;
	if (conn->role == ROLE_SERVER) {
		find_caller(w, conn);
		start_server_span(slot, w);
		if (head_of(w)->header.source && is_pipelined(w, conn))
			enter_header(slot, false);
		return;
	}

	current_request(slot, w, AT_CALL);
	if (protocol == PROTOCOL_TCP) {
		doubt_shared(slot);
		// Node's helper knows who writes to the socket, and not who has filled a client's own buffer.
		if (request_conn(conn)->sharing.buffered && current_model(w->pid) == RUNS_NODE)
			found_of(w)->source = SOURCE_NONE;
	}
	if (request_work(w)->prewritten && head_of(w)->header.source &&
	    head_of(w)->header.id == found_of(w)->id) {
		*context = *found_of(w);
		inject_work(w)->carrier =
			current_model(w->pid) == RUNS_GOROUTINES ? CARRIER_PROBE : CARRIER_HELPER;
		// A server that distrusts the header goes by this.
		offer_link(slot);
		return;
	}
	inject_work(w)->carrier = head_of(w)->headers_seen ? CARRIER_APPLICATION : CARRIER_NONE;
	if (request_work(w)->prewritten)
		found_of(w)->source = SOURCE_NONE;
	if (head_of(w)->headers_seen) {
		request_conn(conn)->own_traceparent = true;
		find_forwarded_parent(slot);
	}
	request_conn(conn)->own_carried |= own_carried(head_of(w));
	start_client_span(slot, w);
	if (settings.option && (w->tls || w->stream_id))
		context->id =
			(context->id & ~STREAM_BITS) | ((w->stream_id ^ context->trace[0]) & STREAM_BITS);
	offer_link(slot);
}

GLOBAL int check_position(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn)
		return 0;
	if (!conn->protocol &&
	    (ANY_SAYS(never_pipelines, conn) || has_trait(current_model(w->pid), NEVER_PIPELINES)))
		conn->placed = true;
	return describe_doubt(w, conn);
}

// Fills in the doubt of work.event, for the request that is passing.
INLINE void note_doubt(u32 slot, struct work *w, const struct conn *conn)
{
	w->event.doubt.flags = 0;
	if (conn->in_doubt)
		check_position(slot);
}
