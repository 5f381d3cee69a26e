// Spans that a runtime tells of, since no socket shows where they begin and end: the making of a message for
// a queue, and the work on one that has been delivered.
//
// An operation has a name, which is unique among its process's open ones. Its events hold items, which only
// the agent reads. Those of the latest event lie in work.event_data.
#pragma once

#include "request/spans.h"

// The most bytes of items in one event.
#define MAX_ITEMS (2 * WINDOW - 1)

// As span.Kind.
enum operation_kind : u8 {
	OPERATION_PRODUCES = 3,
	OPERATION_CONSUMES,
};

// These and the struct are in correlate/internal/messaging too, and in the helpers.
enum item_kind : u8 {
	// The text is the destination.
	ITEM_RECORDS = 1,
	// The text is a traceparent. That of an operation's one message comes first of all.
	ITEM_PARENT,
	ITEM_LINK,
	// The text is the type of an error.
	ITEM_ERROR,
};

#define SYSTEM_KAFKA 1

// len bytes of text follow it. What is not known is -1.
struct item {
	enum item_kind kind;
	u8 system;
	u16 len;
	s32 partition;
	s64 offset;
	// The milliseconds of the first record's timestamp, and how many later that of the last is.
	s64 timestamp;
	u32 count, spread;
};

INLINE bool report_operation(struct work *w, enum event_kind kind, u64 name, u64 len)
{
	len = BOUND(len, MAX_ITEMS);
	w->event.traffic = (struct traffic_event){
		.kind = kind,
		.pid = w->pid,
		.time = bpf_ktime_get_boot_ns(),
		.sk = name,
		.len = len,
	};
	w->event.endpoints.path_len = w->event.state_len = 0;
	return report_traffic(&w->event, sizeof(w->event) + len);
}

// Makes the context of work.event, beneath found_of(w). Returns whether the agent has it.
GLOBAL int open_operation(u32 slot, u64 name, u32 kind, u32 len)
{
	struct work *w = find_work(slot);
	struct process *process = w ? find_process(w->pid) : NULL;

	if (!w || !process)
		return false;

	struct context *context = &w->event.context;

	start_span(context, found_of(w), random_of(slot, w));
	if (kind == OPERATION_PRODUCES && process->has_sdk)
		context->source = SOURCE_APPLICATION;
	else if (kind == OPERATION_CONSUMES || (context->flags & FLAG_UNDECIDED))
		sample(context, w->pid, NULL);
	w->event.role = kind;
	if (report_operation(w, EVENT_OPERATION_BEGINS, name, len))
		return true;
	count(LOST_RING_FULL);
	return false;
}

// Adds items to an operation, and may end it. The agent counts one whose end does not come.
GLOBAL int continue_operation(u32 slot, u64 name, u32 ends, u32 len)
{
	struct work *w = find_work(slot);

	return w && report_operation(w, ends ? EVENT_OPERATION_ENDS : EVENT_OPERATION_GOES_ON, name, len);
}

// Makes found_of(w) the parent that the first item names, if it does.
GLOBAL int find_producer(u32 slot, u32 len)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	// A broker is on no network that is known here.
	bool named = len >= sizeof(struct item) + TRACEPARENT_LEN && w->event_data[0] == ITEM_PARENT &&
		     settings.w3c_rank && !POLICY(distrusts);

	*found_of(w) = (struct context){};
	if (named && parse_traceparent(w->event_data + sizeof(struct item), found_of(w)) == 0)
		found_of(w)->source = SOURCE_HEADER;
	return 0;
}
