// Uprobes in franz-go, whose own goroutines send the records of many requests together, and fetch ahead.
#pragma once

#include "request/operations.h"
#include "runtimes/go/probes.h"

#define MAX_TOPIC 255
// The most fetches in a poll, topics in a fetch and partitions in a topic; and of a partition, the records
// whose headers are read.
#define MAX_FETCHED 256
#define MAX_HEADED 1024
#define MAX_RECORD_HEADERS 16
// A RecordHeader is a string and a slice.
#define RECORD_HEADER_SIZE 40

// The seconds to 1970 from 1885 and from the year 1, from which a time.Time counts with a monotonic reading
// and without.
#define SINCE_1885 2682288000ULL
#define SINCE_YEAR_1 62135596800ULL

INLINE s64 unix_milliseconds(u64 time)
{
	u64 wall = user_word(time);
	u64 seconds = wall >> 63 ? (wall << 1 >> 31) - SINCE_1885 : user_word(time + 8) - SINCE_YEAR_1;

	return seconds >> 40 ? -1 : seconds * 1000 + (wall & 0x3fffffff) / 1000000;
}

// The item that is being added. There is room for any.
INLINE struct item *next_item(struct work *w)
{
	return (struct item *)(w->event_data + BOUND(go_work(w)->items, WINDOW - 1));
}

// Gives that item its text, and sends all if they are many.
GLOBAL int add_item(u32 slot, u64 text, u32 len)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	struct item *item = next_item(w);

	item->len = len = min(len, MAX_TOPIC);
	if (!bpf_probe_read_user(item + 1, BOUND(len, MAX_TOPIC), (void *)text))
		go_work(w)->items += sizeof(*item) + len;
	if (go_work(w)->items >= WINDOW) {
		report_operation(w, EVENT_OPERATION_GOES_ON, go_work(w)->goid, go_work(w)->items);
		go_work(w)->items = 0;
	}
	return 0;
}

// Describes the records from first to last. Their offsets count only if none is missing between them.
GLOBAL int add_records(u32 slot, u64 first, u64 last, u32 count, u32 placed)
{
	struct work *w = find_work(slot);
	const struct go_layout *go = w ? go_layout(w->pid) : NULL;

	if (!w || !go)
		return 0;

	const struct go_kafka *k = &go->kafka;
	s64 offset = user_word(first + k->offset), time = unix_milliseconds(first + k->timestamp);
	s64 spread = unix_milliseconds(last + k->timestamp) - time;

	*next_item(w) = (struct item){
		ITEM_RECORDS,
		SYSTEM_KAFKA,
		.partition = placed ? user_word(first + k->partition) : -1,
		.offset = placed && user_word(last + k->offset) - offset == count - 1 ? offset : -1,
		.timestamp = placed ? time : -1,
		.count = count,
		.spread = spread > 0 ? spread : 0,
	};
	return add_item(slot, user_word(first + k->topic), user_word(first + k->topic + 8));
}

INLINE struct work *acquire_for_kafka(u32 *slot)
{
	struct work *w = acquire_work(slot);

	if (w) {
		w->pid = current_pid();
		go_work(w)->items = 0;
	}
	return w;
}

// On (*Client).produce, which has a context and a record. The operation is named by that.
UPROBE(us_kafka_produce)
{
	u32 slot;
	struct work *w = acquire_for_kafka(&slot);

	if (!w)
		return;

	u64 record = GO_ARG4(regs);

	note_parent(w->pid, GO_G(regs), GO_ARG3(regs), NOTE_RECORD, record);
	if (!take_note(w, NOTE_RECORD, record))
		found_of(w)->source = SOURCE_NONE;
	add_records(slot, record, record, 1, false);
	open_operation(slot, record, OPERATION_PRODUCES, go_work(w)->items);
	release_work(w);
}

// On (*Client).finishRecordPromise, which has the record and an error.
UPROBE(us_kafka_produced)
{
	u32 slot;
	struct work *w = acquire_for_kafka(&slot);

	if (!w)
		return;
	if (GO_ARG6(regs)) {
		*next_item(w) = (struct item){ ITEM_ERROR };
		go_work(w)->items = sizeof(struct item);
	} else {
		add_records(slot, GO_ARG5(regs), GO_ARG5(regs), 1, true);
	}
	continue_operation(slot, GO_ARG5(regs), true, go_work(w)->items);
	release_work(w);
}

// On (*Client).PollRecords. The goroutine is done with what it polled before.
UPROBE(us_kafka_poll)
{
	u32 slot;
	struct work *w = acquire_for_kafka(&slot);
	const struct go_layout *go = w ? go_layout(w->pid) : NULL;

	if (!w)
		return;

	u64 goid = go ? user_word(GO_G(regs) + go->goid) : 0;

	if (take_note(w, NOTE_POLL, goid))
		continue_operation(slot, goid, true, 0);
	release_work(w);
}

// Links to the producer that a record's header names.
GLOBAL int link_record(u32 slot, u64 headers, u64 count)
{
	struct work *w = find_work(slot);
	u64 value = 0;

#pragma nounroll
	for (u32 i = 0; i < MAX_RECORD_HEADERS && i < count; i++) {
		u64 header[RECORD_HEADER_SIZE / 8];
		u8 key[16] __attribute__((aligned(8))) = {};

		bpf_probe_read_user(header, sizeof(header), (void *)headers + i * RECORD_HEADER_SIZE);
		if (header[1] != sizeof("traceparent") - 1 || header[3] != TRACEPARENT_LEN)
			continue;
		bpf_probe_read_user(key, sizeof("traceparent") - 1, (void *)header[0]);
		if (STARTS_WITH_FOLDED(key, "traceparent"))
			value = header[2];
	}
	if (!w || !value)
		return 0;
	*next_item(w) = (struct item){ ITEM_LINK };
	return add_item(slot, value, TRACEPARENT_LEN);
}

// Does so for 32 of the records in a slice, at most.
GLOBAL int link_records(u32 slot, u64 records, u64 end, u32 headers_at)
{
#pragma nounroll
	for (u32 i = 0; i < 32 && records + 8 * i < end; i++) {
		u64 headers = user_word(records + 8 * i) + headers_at;

		link_record(slot, user_word(headers), user_word(headers + 8));
	}
	return 0;
}

// This and the next two take an element of what was polled. go_work.value becomes 1 more than what
// open_operation returns.
GLOBAL int add_partition(u32 slot, u64 partition)
{
	struct work *w = find_work(slot);
	const struct go_layout *go = w ? go_layout(w->pid) : NULL;

	if (!w || !go)
		return 0;

	u64 records = user_word(partition + go->kafka.records),
	    count = user_word(partition + go->kafka.records + 8);

	if (!count)
		return 0;
	if (!go_work(w)->value) {
		found_of(w)->source = SOURCE_NONE;
		go_work(w)->value = 1 + open_operation(slot, go_work(w)->goid, OPERATION_CONSUMES, 0);
	}
	add_records(slot, user_word(records), user_word(records + 8 * (count - 1)), count, true);
#pragma nounroll
	for (u32 i = 0; i < MAX_HEADED && i < count; i += 32)
		link_records(slot, records + 8 * i, records + 8 * count, go->kafka.headers);
	return 0;
}

#define ADD_EACH(name, add, slice, size)                                               \
	GLOBAL int name(u32 slot, u64 element)                                         \
	{                                                                              \
		struct work *w = find_work(slot);                                      \
		const struct go_layout *go = w ? go_layout(w->pid) : NULL;             \
		if (!go)                                                               \
			return 0;                                                      \
		u64 first = user_word(element + go->kafka.slice);                      \
		u64 count = user_word(element + go->kafka.slice + 8);                  \
		_Pragma("nounroll") for (u32 i = 0; i < MAX_FETCHED && i < count; i++) \
			add(slot, first + i * go->kafka.size);                         \
		return 0;                                                              \
	}

ADD_EACH(add_topic, add_partition, partitions, partition_size)
ADD_EACH(add_fetch, add_topic, topics, topic_size)

// On its returns. The goroutine works for the batch until it polls again, unless it is a request's handler.
UPROBE(us_kafka_polled)
{
	u32 slot;
	struct work *w = acquire_for_kafka(&slot);
	const struct go_layout *go = w ? go_layout(w->pid) : NULL;

	if (!w)
		return;
	go_work(w)->value = 0;
	go_work(w)->goid = go ? user_word(GO_G(regs) + go->goid) : 0;
#pragma nounroll
	for (u32 i = 0; i < MAX_FETCHED && go && i < GO_ARG2(regs); i++)
		add_fetch(slot, GO_ARG1(regs) + i * go->kafka.fetch_size);
	if (go_work(w)->value == 2) {
		struct note note = { .parent = w->event.context };
		bool handles = find_goroutine(w->pid, go_work(w)->goid);

		continue_operation(slot, go_work(w)->goid, handles, go_work(w)->items);
		note.parent.source = SOURCE_GOROUTINE;
		if (!handles)
			leave_note(w->pid, NOTE_POLL, go_work(w)->goid, &note);
	}
	release_work(w);
}
