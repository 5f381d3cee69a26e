// Tells a helper the header lines for a call, with no write to its memory.
//
// The helper has a TCP socket that is never bound or connected, and asks for its local address. The answer's
// port is the length of the lines or an enum refusal, and its address holds some of their bytes. With no
// agent, both are 0.
#pragma once

#include "driver/current_request.h"
#include "request/spans.h"
#include "runtimes/helpers/question.h"

// Stands for a stream in the site of the call that is asked about.
#define ASKED_STREAM (~0U)

struct answer {
	u32 serial, len;
	// A part may begin at the last byte.
	u8 lines[USUAL_FORMATTED + 16];
};

// The latest one, which is freed with the helper's socket.
struct {
	__uint(type, BPF_MAP_TYPE_SK_STORAGE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, int);
	__type(value, struct answer);
} us_answers SEC(".maps");

// Gives the call its span, and spells that in work.event_data. Returns the length, or an enum refusal.
GLOBAL int write_lines(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return NOT_THIS_CALL;
	start_client_span(slot, w);
	*found_of(w) = w->event.context;
	if (!format_context(slot, false, USUAL_FORMATTED) || !inject_work(w)->formatted)
		return NOT_THIS_CALL;
	if (bpf_map_update_elem(&us_written, &(struct written_key){ found_of(w)->id, w->pid }, found_of(w),
				BPF_ANY)) {
		count(FAULT_MAP_FULL);
		return NOT_THIS_CALL;
	}
	return inject_work(w)->formatted;
}

// Returns the enum refusal for the question at an address, or else 0 with the call's parent named.
GLOBAL int consider_question(u32 slot, u64 address)
{
	struct work *w = find_work(slot);
	struct question question;

	if (!w || bpf_probe_read_user(&question, sizeof(question), (void *)address) ||
	    !resolve_socket(w, question.message.socket))
		return NOT_THIS_CALL;

	int refusal = refusal_for_socket(slot, question.flags);

	if (refusal)
		return refusal;
	if (!head_lacks_context(slot, address + sizeof(question), question.head_len))
		return NOT_THIS_CALL;
	w->stream_id = question.message.stream = ASKED_STREAM;
	question.message.verb = HELPER_CALL;
	// Such a helper may hear of a response's end after the connection has brought the next request.
	if ((question.flags & ASKS_BEFORE_SOCKET) &&
	    find_ended(w->pid, question.message.value, question.message.served_stream))
		question.message.served = -1;
	if (question.flags & ASKS_FOR_REQUEST)
		name_parent(w, &question.message);
	return 0;
}

// Spells the context of an operation in work.event_data. Returns the length, or an enum refusal.
GLOBAL int write_message_lines(u32 slot, u64 name)
{
	struct work *w = find_work(slot);

	if (!w || !POLICY(message_headers) || !may_inject(find_process(w->pid)))
		return NOT_THIS_SOCKET;

	struct ended_request *own = find_ended(w->pid, name, 0);

	if (!own)
		return NOT_THIS_CALL;
	*found_of(w) = own->context;
	return format_context(slot, false, USUAL_FORMATTED) && inject_work(w)->formatted
		       ? inject_work(w)->formatted
		       : NOT_THIS_CALL;
}

INLINE void answer_question(struct answer *answer, u32 pid, u64 address)
{
	u32 slot;
	struct work *w = acquire_work(&slot);

	answer->len = NOT_THIS_CALL;
	if (!w)
		return;
	w->pid = pid;
	answer->len = user_word(address + offsetof(struct question, flags)) & ASKS_FOR_MESSAGE
			      ? write_message_lines(
					slot, user_word(address + offsetof(struct question, message.value)))
			      : consider_question(slot, address);
	if (!answer->len) {
		reference_of(w)->known = false;
		current_request(slot, w, AT_CALL);
		answer->len = write_lines(slot);
	}
	// What lies behind the lines is left from other processes.
	if (answer->len > NOT_THIS_SOCKET)
		bpf_probe_read_kernel(answer->lines, formatted_len(w), w->event_data);
	release_work(w);
}

// Returns the bytes that are asked for, having set the port. Returns NULL unless a helper asks on its own
// socket.
INLINE const u32 *answer_part(struct bpf_sock_addr *name)
{
	// Any socket that is in use has a port. So has the answer of another agent.
	if (name->user_port)
		return NULL;

	u32 pid = current_pid();
	struct asker *asker = bpf_map_lookup_elem(&us_askers, &pid);

	if (!asker || asker->sk != address_of(name->sk) || asker->generation != sock_generation(asker->sk) ||
	    user_word(asker->question) != ((u64)HELPER_QUESTION << 32 | HELPER_MAGIC))
		return NULL;

	u64 wanted = user_word(asker->question + offsetof(struct question, serial));
	u32 serial = wanted, offset = wanted >> 32;
	struct answer *answer = bpf_sk_storage_get(&us_answers, name->sk, NULL, BPF_SK_STORAGE_GET_F_CREATE);

	// The agent that gave the first parts may have gone.
	if (!answer || (answer->serial != serial && offset))
		return NULL;
	if (answer->serial != serial) {
		answer->serial = serial;
		answer_question(answer, pid, asker->question);
	}
	name->user_port = bpf_htons(answer->len);
	return (const u32 *)(answer->lines + BOUND(offset, USUAL_FORMATTED - sizeof(u32)));
}

SEC("cgroup/getsockname6")
int us_answer6(struct bpf_sock_addr *name)
{
	const u32 *part = answer_part(name);

	if (!part)
		return 1;
#pragma unroll
	for (u32 i = 0; i < 4; i++)
		((volatile struct bpf_sock_addr *)name)->user_ip6[i] = part[i];
	return 1;
}

// For a process that has no IPv6.
SEC("cgroup/getsockname4")
int us_answer4(struct bpf_sock_addr *name)
{
	const u32 *part = answer_part(name);

	if (part)
		name->user_ip4 = *part;
	return 1;
}
