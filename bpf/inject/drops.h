// Remembers the destinations whose path drops segments that have the TCP option. Each such segment costs its
// call a retransmission, which any loss can cause now and then, so only several in a row count.
#pragma once

#include "conn/work.h"
#include "inject/destinations.h"

#define MAX_STRIKES 3
// How many options with no retransmission clear a destination.
#define PASSES 2
// The first pause, which doubles with each further strike up to 43 minutes; and how long a trial is waited
// for.
#define PAUSE_NS 10000000000ULL
#define MAX_DOUBLINGS 8
#define TRIAL_NS 2000000000ULL

struct drops {
	// No option is sent before this.
	u64 until;
	// Retransmissions in a row, and the options that have been sent since the last.
	u32 strikes, sent;
};

// The keys have no program.
MAP(us_drops, LRU_HASH, struct destination, struct drops, 1024);

// Whether the call that is beginning may have the option.
GLOBAL int option_gets_through(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return false;

	struct destination key = destination_of(w->sk, &w->event.endpoints);
	struct drops *drops = bpf_map_lookup_elem(&us_drops, &key);

	if (!drops)
		return true;
	if (w->now < drops->until)
		return false;
	if (drops->strikes >= MAX_STRIKES)
		drops->until = w->now + TRIAL_NS;
	if (++drops->sent > PASSES)
		bpf_map_delete_elem(&us_drops, &key);
	return true;
}

// Called when a segment that had the option is sent again.
INLINE void note_drop(u64 sk)
{
	struct endpoints ends __attribute__((aligned(8))) = {};

	tcp_endpoints(sk, &ends);

	struct destination key = destination_of(sk, &ends);
	struct drops *drops = bpf_map_lookup_elem(&us_drops, &key);

	if (!drops) {
		bpf_map_update_elem(&us_drops, &key, &(struct drops){ .strikes = 1 }, BPF_NOEXIST);
		return;
	}
	// It was under way as the pause began.
	if (drops->strikes >= MAX_STRIKES && !drops->sent)
		return;
	drops->sent = 0;
	if (++drops->strikes >= MAX_STRIKES)
		drops->until = bpf_ktime_get_boot_ns() +
			       (PAUSE_NS << min(drops->strikes - MAX_STRIKES, MAX_DOUBLINGS));
}
