// Ties a call that passes on a header to the request that came with it.
#pragma once

#include "request/executions.h"
#include "request/traceparent.h"

struct received_key {
	u64 header;
	u32 pid, life;
};

// The context of the request that came with each of the latest headers, also once it has ended. The ID is 0
// if several came with it.
MAP(us_received, LRU_HASH, struct received_key, struct context, 16384);

INLINE struct received_key received_key(const struct work *w)
{
	struct process *process = find_process(w->pid);

	return (struct received_key){ header_id(&head_of(w)->header), w->pid, process ? process->life : 0 };
}

// Lets the header of the server request in work.event lead to it. With serving set, it is sure to do so for
// as long as request_work.service is in flight.
GLOBAL int enter_header(u32 slot, u32 serving)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	struct received_key key = received_key(w);
	bool first = !bpf_map_update_elem(&us_received, &key, &w->event.context, BPF_NOEXIST);

	if (first && !serving)
		return 0;
	if (first) {
		struct execution header = { key.header, w->pid, EXECUTION_HEADER };
		struct workload load = { .count = 1, .sum = { w->sk, w->stream_id } };
		int err = bpf_map_update_elem(&us_executions, &header, &load, BPF_NOEXIST);

		if (!err)
			request_work(w)->service.header_id = key.header;
		else if (err != -EEXIST)
			count(FAULT_MAP_FULL);
		if (err != -EEXIST)
			return 0;
	}

	struct context *received = bpf_map_lookup_elem(&us_received, &key);

	if (received)
		received->id = 0;
	else
		count(FAULT_MAP_FULL);
	return 0;
}

// For a call that names a span, turns found_of(w) into the parent that the value implies.
GLOBAL int find_forwarded_parent(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	struct context *header = &head_of(w)->header, *found = found_of(w);
	struct received_key key = received_key(w);
	struct context *received = header->source ? bpf_map_lookup_elem(&us_received, &key) : NULL;

	if (received && !received->id) {
		// Several requests came with this value. The runtime may know which it is.
		if (found->source && continues(found, header))
			return 0;
	} else if (header->source &&
		   take_parent(sole_request(find_workload(w->pid, EXECUTION_HEADER, key.header)), found,
			       SOURCE_FORWARDED_HEADER) &&
		   continues(found, header) && (!received || found->id == received->id)) {
		return 0;
	} else if (received) {
		// The request is over or pipelined, and what it carried may be gone.
		*found = *received;
		found->carried = 0;
		found->source = SOURCE_FORWARDED_HEADER;
		if (found->id && continues(found, header))
			return 0;
	} else {
		*found = *header;
		found->source = SOURCE_APPLICATION;
		return 0;
	}
	// The span that the value names is an ancestor in any case, if it was trusted.
	*found = *header;
	found->source = POLICY(distrusts) ? SOURCE_NONE : SOURCE_FORWARDED_HEADER;
	return 0;
}
