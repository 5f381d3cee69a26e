// Gives a span its IDs and its sampling decision.
#pragma once

#include "request/fields.h"

GLOBAL int seed_work(u32 slot)
{
	struct work *w = find_work(slot);

	if (w)
		seed(&w->random);
	return 0;
}

INLINE struct random_source *random_of(u32 slot, struct work *w)
{
	if (!w->random.count)
		seed_work(slot);
	return &w->random;
}

// Makes the context of work.event, beneath the caller in found_of(w).
INLINE void start_server_span(u32 slot, struct work *w)
{
	struct context *context = &w->event.context;
	struct fields *fields = &head_of(w)->fields;

	start_span(context, found_of(w), random_of(slot, w));
	if (request_work(w)->distrusted) {
		context->flags |= found_of(w)->source ? 0 : FLAG_RESTARTED;
		if (fields->carried)
			bpf_map_delete_elem(&us_carried, &fields->carried);
	} else {
		if (!found_of(w)->source && head_of(w)->headers_seen)
			context->flags = fields->b3_flags;
		if (fields->carried &&
		    !(context->flags & FLAG_RESTARTED && found_of(w)->source != SOURCE_HEADER)) {
			context->carried = fields->carried;
			context->owns_carried = true;
		}
	}
	sample(context, w->pid, fields);
}

// The same for a call, beneath its parent.
INLINE void start_client_span(u32 slot, struct work *w)
{
	struct process *process = find_process(w->pid);
	struct context *context = &w->event.context;

	start_span(context, found_of(w), random_of(slot, w));
	context->has_own = own_carried(head_of(w));
	// Its span will not be exported, so no one is to point to it.
	if (process && process->has_sdk)
		context->source = SOURCE_APPLICATION;
	else if ((context->flags & FLAG_UNDECIDED) && context->source != SOURCE_APPLICATION)
		sample(context, w->pid, &head_of(w)->fields);
}
