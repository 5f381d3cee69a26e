// Answers one question: which request is the running code working for?
#pragma once

#include "driver/runtimes.h"
#include "request/thread_rule.h"

enum occasion {
	// A call is beginning on work.sk and work.stream_id, in an operation that began with ask_runtime.
	AT_CALL,
	// work.sk is connecting.
	AT_CONNECT,
	// Anything else, such as a fork. Only work.pid need be set.
	AT_NO_SOCKET,
};

// Takes the runtime's reference. A write may hold many calls, so this comes once before it is parsed, where
// the verifier's call stack also has the most room.
INLINE void ask_runtime(u32 slot, struct work *w, bool dialing)
{
	reference_of(w)->known = false;
	ASK(current_model(w->pid), 0, refer, slot, dialing);
}

// Leaves in found_of(w) the request that the reference leads to or, for want of one, the thread rule or the
// parent process.
GLOBAL int follow_reference(u32 slot, u32 dialing)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;
	found_of(w)->source = SOURCE_NONE;
	request_work(w)->prewritten = false;
	request_work(w)->path.len = 0;

	struct process *process = find_process(w->pid);

	if (!process)
		return 0;

	struct runtime *runtime = runtime_of(process);
	enum runtime_model model = model_of(runtime);
	struct reference *reference = reference_of(w);

	if (model != RUNS_UNKNOWN && !ASK(model, false, at_call, w, runtime, dialing)) {
		if (!reference->known)
			refer_by_thread(w, process, has_trait(model, SHARES_THREADS), dialing);
		if (!take_referred(reference, found_of(w)) && reference->name) {
			struct ended_request *ended =
				find_ended(w->pid, reference->name, reference->request.stream);

			if (ended)
				take_ended(ended, found_of(w), reference->source);
		}
	}
	if (!found_of(w)->source && !request_work(w)->prewritten)
		take_inherited(w->pid, process, found_of(w));
	return 0;
}

// Returns the context of the request that the running code works for, which is found_of(w). Its source says
// how that is known, and is SOURCE_NONE if there is no such request. A helper's word counts for one asking.
INLINE struct context *current_request(u32 slot, struct work *w, const enum occasion occasion)
{
	if (occasion == AT_NO_SOCKET)
		w->sk = 0;
	if (occasion != AT_CALL) {
		w->stream_id = 0;
		ask_runtime(slot, w, true);
	}
	follow_reference(slot, occasion != AT_CALL);
	return found_of(w);
}
