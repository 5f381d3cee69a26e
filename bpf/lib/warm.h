// Fetches the ring's memory before it is written.
//
// By the time that the ring comes round, its memory has left the caches, and each event would wait for its
// own few lines. Many lines that are asked for together arrive in about the time of one.
#pragma once

#include "lib/kernel.h"
#include "lib/report.h"

// A power of two, and no more than the smallest ring.
#define WARM_BYTES 2048
#define CACHE_LINE 64

GLOBAL int warm(u64 address)
{
#pragma nounroll
	for (u32 at = 0; at < WARM_BYTES; at += CACHE_LINE)
		kernel_value(address + at, 8);
	return 0;
}

// Reads the stretch after the one that is being written, unless that starts at *warmed.
INLINE void warm_ring(u64 *warmed)
{
	// Through the helper the reads would cost more than they save.
	if (!settings.direct_reads || !HAS_FIELD(bpf_ringbuf_map, rb) ||
	    !HAS_FIELD(bpf_ringbuf, producer_pos) || !HAS_FIELD(bpf_ringbuf, data))
		return;

	u64 ring = (u64)FIELD(bpf_ringbuf_map, address_of(&us_events), rb);
	u64 next = (FIELD(bpf_ringbuf, ring, producer_pos) + WARM_BYTES) & -(u64)WARM_BYTES;

	if (next == *warmed)
		return;
	*warmed = next;
	warm(FIELD_ADDRESS(bpf_ringbuf, ring, data) + (next & (settings.ring_size - 1)));
}
