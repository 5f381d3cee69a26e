// Reports the route that a server has declared for a request. Any runtime may, until the response has ended.
#pragma once

#include "conn/work.h"
#include "lib/report.h"

// A longer route, or path, is not reported.
#define MAX_ROUTE 1024

// Package event explains these, as RouteForm.
enum route_form {
	ROUTE_FINAL_PATTERN,
	ROUTE_WHOLE,
	ROUTE_MATCHED_PATTERN,
	ROUTE_MATCHED,
	ROUTE_MATCHED_PREFIX,
	ROUTE_MATCHED_CHAIN,
};

// Reports len bytes of work.event_data, of which the first path_len are the path that the router was given.
// The request is on work.sk and work.generation, and seq is its stream or else conn.answered. If the ring has
// no room, the span gets the route that any other server's would.
INLINE void report_route(struct work *w, u32 seq, enum route_form form, u32 path_len, u32 len)
{
	w->event.traffic = (struct traffic_event){
		.kind = EVENT_ROUTE,
		.status = form,
		.sk = w->sk,
		.generation = w->generation,
		.seq = seq,
		.offset = path_len,
		.len = len,
	};
	w->event.endpoints.path_len = w->event.state_len = 0;
	if (len)
		report_traffic(&w->event, sizeof(w->event) + BOUND(len, 4 * MAX_ROUTE - 1));
}
