// Passes over the PROXY protocol's header, with which a load balancer starts a connection.
#pragma once

#include "protocols/heads.h"

#define PROXY_V2_HEAD 16
// Enough for a line of version 1, and for the addresses of version 2.
#define PROXY_KEPT 127

// Sends a server's agent what the window has of the header, up to work.at.
GLOBAL int report_preamble(u32 slot, u32 from)
{
	struct work *w = find_work(slot);

	if (!w || w->direction != DIR_IN)
		return 0;

	u64 len = BOUND(min(w->at - from, PROXY_KEPT), PROXY_KEPT);

	w->event.traffic = (struct traffic_event){
		.kind = EVENT_PREAMBLE,
		.sk = w->sk,
		.generation = w->generation,
		.len = len,
	};
	w->event.endpoints.path_len = w->event.state_len = 0;
	bpf_probe_read_kernel(w->event_data, len, window_at(w, from));
	report_traffic(&w->event, sizeof(w->event) + len);
	return 0;
}

// Returns whether the window starts with all of a header of version 2, which has then passed.
GLOBAL int pass_binary_preamble(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w || w->at || w->end < PROXY_V2_HEAD || !STARTS_WITH(w->window, "\r\n\r\n\0\r\nQUIT\n"))
		return false;

	u32 len = PROXY_V2_HEAD + (w->window[14] << 8 | w->window[15]);

	if (len > w->end)
		return false;
	w->at = len;
	report_preamble(slot, 0);
	return true;
}
