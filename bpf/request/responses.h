// Ends the requests that wait on an HTTP/1 connection.
#pragma once

#include "request/statistics.h"

// Returns how many pending requests have not been counted as lost.
GLOBAL int count_pending(u64 sk)
{
	struct conn *conn = find_conn(sk);
	u32 lost = 0;

	if (!conn)
		return 0;
	if (conn->is_http2)
		return request_conn(conn)->open_streams - request_conn(conn)->lost_streams;

	u32 pending = conn->asked - conn->answered;

#pragma nounroll
	for (u32 i = 0; i < MAX_PENDING && i < pending; i++)
		lost += *pending_request(conn, conn->answered + i) & PENDING_LOST;
	return pending - lost;
}

INLINE void describe_ending(struct traffic_event *event, u64 sk, struct conn *conn, enum event_kind kind,
			    u64 time)
{
	*event = (struct traffic_event){
		.kind = kind,
		.status = request_conn(conn)->status,
		.time = time,
		.sk = sk,
		.generation = conn->generation,
		.seq = conn->answered,
	};
	event->carrier = *pending_request(conn, conn->answered) / PENDING_CARRIER;
	add_tcp_statistics(event, conn->transport);
}

// Ends the oldest pending request with the status that was seen. The event is room to work in.
INLINE void answer(u64 sk, struct conn *conn, u64 time, struct response_event *event)
{
	if (conn->asked == conn->answered)
		return;
	describe_ending(&event->traffic, sk, conn, EVENT_RESPONSE, time);
	event->request_size = request_conn(conn)->request_size;
	event->response_size = request_conn(conn)->response_size;
	event->first_byte = request_conn(conn)->first_byte;
	event->cpu_us = event->cpu_wait_us = 0;
	add_thread_statistics(event, conn);
	if (!(*pending_request(conn, conn->answered) & PENDING_LOST) &&
	    !report_traffic(event, sizeof(*event)))
		count(LOST_RING_FULL);
	request_conn(conn)->status = 0;
	request_conn(conn)->request_size = request_conn(conn)->response_size =
		request_conn(conn)->first_byte = 0;
	request_conn(conn)->until_close = false;
	if (request_conn(conn)->service.in_flight && conn->asked == conn->answered + 1)
		end_serving(sk, conn);
	conn->answered++;
}

GLOBAL int answer_request(u64 sk, u64 time)
{
	struct conn *conn = find_conn(sk);
	struct response_event event;

	if (conn)
		answer(sk, conn, time, &event);
	return 0;
}
