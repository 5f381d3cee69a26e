// Which server requests each execution context has in flight. One leads to a parent only if it has exactly
// one.
#pragma once

#include "request/http2_stream.h"

// While count is 1, sum is the request. Additions need no lock, and a reader that comes between two finds
// no request.
struct workload {
	s32 count;
	// For a thread: whether another has answered a request that it read, and whether it had one in flight
	// when it read the latest.
	bool hands_off, overlapped;
	// It has had two in flight at some time; it has made a call as an event loop does.
	bool multiplexes, polls;
	struct request_id sum;
};

// An entry here is either a thread's, which lasts as long as that does, or one request's alone. So none is
// deleted while another CPU adds to it.
MAP(us_executions, HASH, struct execution, struct workload, 65536);
// The tasks that read requests, and the goroutines that do so other than as net/http's do. No hook sees one
// end, so the oldest make room.
MAP(us_readers, LRU_HASH, struct execution, struct workload, 16384);

// Only an execution context itself enters its requests.
INLINE bool enter_in(void *map, const struct execution *execution, u64 sk, u32 stream)
{
	struct workload *load = bpf_map_lookup_elem(map, execution);

	if (!load) {
		struct workload first = { .count = 1, .sum = { sk, stream } };

		if (!bpf_map_update_elem(map, execution, &first, BPF_NOEXIST))
			return true;
		count(FAULT_MAP_FULL);
		return false;
	}
	load->overlapped = load->count > 0;
	load->multiplexes |= load->overlapped;
	ATOMIC_ADD(load->count, 1);
	ATOMIC_ADD(load->sum.sk, sk);
	ATOMIC_ADD(load->sum.stream, stream);
	return true;
}

INLINE bool execution_enter(const struct execution *execution, u64 sk, u32 stream)
{
	return execution->kind == EXECUTION_THREAD ? enter_in(&us_executions, execution, sk, stream)
						   : enter_in(&us_readers, execution, sk, stream);
}

INLINE void execution_leave(const struct execution *execution, u64 sk, u32 stream)
{
	struct workload *load = execution->kind == EXECUTION_THREAD
					? bpf_map_lookup_elem(&us_executions, execution)
					: bpf_map_lookup_elem(&us_readers, execution);

	if (!load)
		return;
	ATOMIC_ADD(load->sum.stream, -(u64)stream);
	ATOMIC_ADD(load->sum.sk, -sk);
	ATOMIC_ADD(load->count, -1);
}

INLINE void put_workload(const struct execution *execution, const struct workload *load)
{
	if (execution->id && bpf_map_update_elem(&us_executions, execution, load, BPF_ANY))
		count(FAULT_MAP_FULL);
}

// For one that has one request at a time. This replaces any other, whose address it may have reused.
INLINE void execution_take(const struct execution *execution, u64 sk, u32 stream)
{
	put_workload(execution, &(struct workload){ .count = 1, .sum = { sk, stream } });
}

INLINE void execution_drop(const struct execution *execution, u64 sk, u32 stream)
{
	struct workload *load = execution->id ? bpf_map_lookup_elem(&us_executions, execution) : NULL;

	if (load && load->sum.sk == sk && load->sum.stream == stream)
		bpf_map_delete_elem(&us_executions, execution);
}

INLINE struct workload *find_workload(u32 pid, enum execution_kind kind, u64 id)
{
	struct execution execution = { .id = id, .pid = pid, .kind = kind };

	return bpf_map_lookup_elem(&us_executions, &execution);
}

INLINE struct request_id sole_request(const struct workload *load)
{
	return load && load->count == 1 ? load->sum : (struct request_id){};
}

// Returns the source of a parent that only the want of any other request in flight speaks for.
INLINE enum source guess(const struct process *process)
{
	return process && process->serving == 1 && POLICY(guesses) ? SOURCE_GUESSED : SOURCE_NONE;
}

INLINE bool copy_served(struct conn *conn, struct context *context)
{
	u32 asked = *(volatile u32 *)&conn->asked;

	if (!*(volatile bool *)&request_conn(conn)->serving)
		return false;
	barrier();
	*context = request_conn(conn)->context;
	barrier();
	return *(volatile bool *)&request_conn(conn)->serving && *(volatile u32 *)&conn->asked == asked;
}

// Copies the context of a server request, unless that has ended or does so meanwhile.
INLINE bool take_parent(struct request_id id, struct context *parent, enum source source)
{
	bool taken = false;

	if (id.stream) {
		struct http2_stream *x = find_http2_stream(id.sk, id.stream);

		if (x) {
			*parent = x->context;
			// A map's memory is reused at once.
			barrier();
			taken = x->id.sk == id.sk && x->id.stream == id.stream;
		}
	} else if (id.sk) {
		struct conn *conn = find_conn(id.sk);

		if (conn)
			taken = copy_served(conn, parent);
	}
	parent->source = taken ? source : SOURCE_NONE;
	return taken;
}

// Copies the context of the request that a reference names, if that is still in flight.
INLINE bool take_referred(const struct reference *reference, struct context *parent)
{
	if (take_parent(reference->request, parent, reference->source) && reference->span &&
	    parent->id != reference->span)
		parent->source = SOURCE_NONE;
	return parent->source;
}

// Identifies a traceparent value.
INLINE u64 header_id(const struct context *header)
{
	return (header->id ^ header->trace[1] * 0x9e3779b97f4a7c15ULL) ?: 1;
}

INLINE void end_service(struct service *service, u64 sk, u32 stream)
{
	if (!service->in_flight)
		return;
	service->in_flight = false;
	if (service->execution.kind)
		execution_leave(&service->execution, sk, stream);
	if (service->header_id) {
		struct execution header = { service->header_id, service->execution.pid, EXECUTION_HEADER };

		bpf_map_delete_elem(&us_executions, &header);
	}

	struct process *process = find_process(service->execution.pid);

	if (process && process->life == service->life)
		ATOMIC_ADD(process->serving, -1);
}

// Called when an HTTP/1 connection has no request left in flight.
INLINE void end_serving(u64 sk, struct conn *conn)
{
	request_conn(conn)->serving = false;
	end_service(&request_conn(conn)->service, sk, 0);
}

GLOBAL int stop_serving(u64 sk)
{
	struct conn *conn = find_conn(sk);

	if (conn)
		end_serving(sk, conn);
	return 0;
}
