// Which server requests each runner has in flight. A runner leads to a parent only if it has exactly one.
#pragma once

#include "core/exchange.h"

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
MAP(us_runners, HASH, struct runner, struct workload, 65536);
// The goroutines that read requests other than as net/http's do. No hook sees one end, so the oldest make
// room.
MAP(us_readers, LRU_HASH, struct runner, struct workload, 16384);

// Only a runner itself enters its requests.
INLINE bool enter_in(void *map, const struct runner *runner, u64 sk, u32 stream)
{
	struct workload *load = bpf_map_lookup_elem(map, runner);

	if (!load) {
		struct workload first = { .count = 1, .sum = { sk, stream } };

		if (!bpf_map_update_elem(map, runner, &first, BPF_NOEXIST))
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

INLINE bool runner_enter(const struct runner *runner, u64 sk, u32 stream)
{
	return runner->kind == RUNNER_THREAD ? enter_in(&us_runners, runner, sk, stream)
					     : enter_in(&us_readers, runner, sk, stream);
}

INLINE void runner_leave(const struct runner *runner, u64 sk, u32 stream)
{
	struct workload *load = runner->kind == RUNNER_THREAD ? bpf_map_lookup_elem(&us_runners, runner)
							      : bpf_map_lookup_elem(&us_readers, runner);

	if (!load)
		return;
	ATOMIC_ADD(load->sum.stream, -(u64)stream);
	ATOMIC_ADD(load->sum.sk, -sk);
	ATOMIC_ADD(load->count, -1);
}

INLINE void put_workload(const struct runner *runner, const struct workload *load)
{
	if (runner->id && bpf_map_update_elem(&us_runners, runner, load, BPF_ANY))
		count(FAULT_MAP_FULL);
}

// For a runner that has one request at a time. This replaces any other, whose address it may have reused.
INLINE void runner_take(const struct runner *runner, u64 sk, u32 stream)
{
	put_workload(runner, &(struct workload){ .count = 1, .sum = { sk, stream } });
}

INLINE void runner_drop(const struct runner *runner, u64 sk, u32 stream)
{
	struct workload *load = runner->id ? bpf_map_lookup_elem(&us_runners, runner) : NULL;

	if (load && load->sum.sk == sk && load->sum.stream == stream)
		bpf_map_delete_elem(&us_runners, runner);
}

INLINE struct workload *find_workload(u32 pid, enum runner_kind kind, u64 id)
{
	struct runner runner = { .id = id, .pid = pid, .kind = kind };

	return bpf_map_lookup_elem(&us_runners, &runner);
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

	if (!*(volatile bool *)&conn->serving)
		return false;
	barrier();
	*context = conn->context;
	barrier();
	return *(volatile bool *)&conn->serving && *(volatile u32 *)&conn->asked == asked;
}

// Copies the context of a server request, unless that has ended or does so meanwhile.
INLINE bool take_parent(struct request_id id, struct context *parent, enum source source)
{
	bool taken = false;

	if (id.stream) {
		struct exchange *x = find_exchange(id.sk, id.stream);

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

// Copies the context of the request that a claim names, if that is still in flight.
INLINE bool take_claimed(const struct claim *claim, struct context *parent)
{
	if (take_parent(claim->request, parent, claim->source) && claim->span && parent->id != claim->span)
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
	if (service->runner.kind)
		runner_leave(&service->runner, sk, stream);
	if (service->header_id) {
		struct runner header = { service->header_id, service->runner.pid, RUNNER_HEADER };

		bpf_map_delete_elem(&us_runners, &header);
	}

	struct process *process = find_process(service->runner.pid);

	if (process && process->life == service->life)
		ATOMIC_ADD(process->serving, -1);
}

// Called when an HTTP/1 connection has no request left in flight.
INLINE void end_serving(u64 sk, struct conn *conn)
{
	conn->serving = false;
	end_service(&conn->service, sk, 0);
}

GLOBAL int stop_serving(u64 sk)
{
	struct conn *conn = find_conn(sk);

	if (conn)
		end_serving(sk, conn);
	return 0;
}
