// Sends the agent a copy of the HPACK tables of a Go connection that it has not followed from the start, and
// looks in a client's for context.
//
// Other goroutines may be ahead of the socket or behind it, so the agent finds out where a copy belongs. One
// may be of no use, and events may be lost later, so more follow at growing intervals.
#pragma once

#include "inject/state.h"
#include "request/fields.h"
#include "runtimes/go/conn.h"
#include "runtimes/go/paths.h"

// These are hpack.dynamicTable and hpack.HeaderField. The agent has checked the former's layout.
struct go_table {
	u64 fields, len, cap, evicted, maps[2];
	u32 size, max_size;
};

struct go_field {
	u64 name, name_len, value, value_len;
};

#define GO_FIELD_SIZE 40
// What RFC 7541 adds to the size of an entry, and what an event adds.
#define ENTRY_OVERHEAD 32
#define LISTED_OVERHEAD 4
// A table of the default size has no more.
#define MAX_COPIED 128
// The most stream IDs between two copies. It is a power of two.
#define MAX_COPY_GAP 512

// Clients' connections that need no copy just now, so that their sockets need not be looked for.
#define SETTLED_SLOTS 4096
MAP(us_go_settled, ARRAY, u32, u64, SETTLED_SLOTS);

// Adds the field at an address to the event's data.
GLOBAL int list_go_field(u32 slot, u64 address)
{
	struct work *w = find_work(slot);
	struct go_field field;

	if (!w || bpf_probe_read_user(&field, sizeof(field), (void *)address))
		return false;

	u64 start = w->event.traffic.len, name_at = start + LISTED_OVERHEAD;
	u64 value_at = name_at + field.name_len, end = value_at + field.value_len;
	u16 *lens = (u16 *)(w->event_data + BOUND(start, WINDOW - 1));

	if (!field.name_len || field.name_len >= WINDOW || field.value_len >= WINDOW || end >= WINDOW)
		return false;
	lens[0] = field.name_len;
	lens[1] = field.value_len;
	w->event.traffic.len = end;
	return !bpf_probe_read_user(w->event_data + BOUND(name_at, WINDOW - 1),
				    BOUND(field.name_len, WINDOW - 1), (void *)field.name) &&
	       !bpf_probe_read_user(w->event_data + BOUND(value_at, WINDOW - 1),
				    BOUND(field.value_len, WINDOW - 1), (void *)field.value);
}

// Sends the table at an address, oldest entry first, unless it changes meanwhile.
GLOBAL int report_go_table(u32 slot, u64 address, u32 role, u32 outgoing)
{
	struct work *w = find_work(slot);
	struct go_table table, again;

	if (!w || bpf_probe_read_user(&table, sizeof(table), (void *)address) || !table.len ||
	    table.len > MAX_COPIED)
		return 0;
	w->event.traffic = (struct traffic_event){
		.kind = EVENT_TABLE,
		.status = min(table.max_size, 0xffff),
		.sk = w->sk,
		.generation = w->generation,
		.seq = w->stream_id,
	};
#pragma nounroll
	for (u32 i = 0; i < MAX_COPIED && i < table.len; i++) {
		if (!list_go_field(slot, table.fields + i * GO_FIELD_SIZE))
			return 0;
	}

	u64 len = BOUND(w->event.traffic.len, WINDOW - 1);

	// While an entry is being added or evicted, the sizes do not add up.
	if (bpf_probe_read_user(&again, sizeof(again), (void *)address) || again.fields != table.fields ||
	    again.len != table.len || again.evicted != table.evicted || again.size != table.size ||
	    len + table.len * (ENTRY_OVERHEAD - LISTED_OVERHEAD) != table.size)
		return 0;
	w->event.role = role;
	w->event.outgoing = outgoing;
	w->event.endpoints.path_len = w->event.state_len = 0;
	report_traffic(&w->event, sizeof(w->event) + len);
	return 0;
}

// The address of a table, or 0 if it has no entries or the program's tables are not understood.
#define TABLE_AT(name) (go_work(w)->paths.name.hops && FOLLOW(name) ? go_work(w)->value_at : 0)

// Sends both tables if that is due, before this end's first block on work.stream_id is encoded.
GLOBAL int report_go_tables(u32 slot, u32 role)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	struct conn *conn = find_conn(w->sk);

	if (conn && conn->generation != w->generation)
		conn = NULL;
	if (conn && w->stream_id < go_conn(conn)->copy_due)
		return 0;
	// The reads that are passed over until the protocol is known may change the decoder's table.
	if (conn && !conn->is_http2 && conn->failed_openings && conn->tls == conn->ciphertext)
		return 0;
	report_go_table(slot, role == ROLE_SERVER ? TABLE_AT(serve_decoder) : TABLE_AT(client_decoder), role,
			false);
	report_go_table(slot, role == ROLE_SERVER ? TABLE_AT(serve_encoder) : TABLE_AT(client_encoder), role,
			true);
	if (conn) {
		go_conn(conn)->copy_gap = min(2 * go_conn(conn)->copy_gap + 2, MAX_COPY_GAP);
		go_conn(conn)->copy_due = w->stream_id + go_conn(conn)->copy_gap;
	}
	return 0;
}

// Whether the field at an address may be one of those that carry context.
GLOBAL int may_carry_context(u32 slot, u64 address)
{
	struct work *w = find_work(slot);
	struct go_field field;

	if (!w || bpf_probe_read_user(&field, sizeof(field), (void *)address))
		return true;

	struct line *line = line_of(w);
	u64 len = BOUND(min(field.name_len, 15), 15);

	if (bpf_probe_read_user(line->text, len, (void *)field.name))
		return true;
	line->text[len] = ':';
	line->len = len + 1;

	u8 named = name_field(slot);

	return named && named != FIELD_METHOD && named != FIELD_PATH;
}

// Whether a client's encoder, which is about to be used, can refer to no such field.
GLOBAL int go_table_is_clear(u32 slot, u64 address)
{
	struct go_table table;

	if (bpf_probe_read_user(&table, sizeof(table), (void *)address) || table.len > MAX_COPIED)
		return false;
#pragma nounroll
	for (u32 i = 0; i < MAX_COPIED && i < table.len; i++) {
		if (may_carry_context(slot, table.fields + i * GO_FIELD_SIZE))
			return false;
	}
	return true;
}

// Tells the parser that work.stream_id is a stream, whose block may refer to old entries and still take a
// header. That goes on until the parser has seen one such block, as it follows the table from there.
INLINE void vouch_for_stream(u32 slot, struct work *w, struct conn *conn)
{
	struct inject_conn *own = inject_conn(conn);

	if (own->table_is_clear || request_conn(conn)->own_traceparent || request_conn(conn)->own_carried ||
	    conn->mode == MODE_IGNORED || !settings.header)
		return;

	u64 table = TABLE_AT(client_encoder);

	if (!table)
		return;
	if (!go_table_is_clear(slot, table)) {
		request_conn(conn)->own_traceparent = true;
		return;
	}
	if (own->last_vouched + 2 != w->stream_id || !own->first_vouched)
		own->first_vouched = w->stream_id;
	own->last_vouched = w->stream_id;
}

// For a client's stream. Its connection may have had no traffic yet that the kernel has seen.
GLOBAL int report_go_client_tables(u32 slot, u32 stream)
{
	struct work *w = find_work(slot);

	if (!w || !go_work(w)->paths.client_conn.hops)
		return 0;

	u64 key = FOLLOW(client_key) ^ (u64)w->pid << 42;
	u64 *settled = bpf_map_lookup_elem(&us_go_settled, &(u32){ (key * 0x9e3779b97f4a7c15ULL) >> 52 });

	_Static_assert(SETTLED_SLOTS == 1 << (64 - 52), "the shift is wrong");
	if (!settled || (*settled == key && stream % MAX_COPY_GAP != 1) ||
	    !resolve_go_conn(slot, FOLLOW(client_conn)))
		return 0;

	struct conn *conn = find_conn(w->sk);

	if (conn && conn->generation != w->generation)
		conn = NULL;
	// If there is none the second time, there is no room for it.
	if (conn ? request_conn(conn)->tables_known : *settled == ~key || *settled == key) {
		*settled = key;
		return 0;
	}
	*settled = conn ? 0 : ~key;
	w->stream_id = stream;
	if (conn)
		vouch_for_stream(slot, w, conn);
	return report_go_tables(slot, ROLE_CLIENT);
}
