// Random IDs. The kernel's helper gives 32 bits a call, and a new trace needs 192.
#pragma once

#include "lib/base.h"

// The state of a Small Fast Chaotic generator (Doty-Humphrey's sfc64). It has one user at a time.
struct random_source {
	u64 a, b, c;
	// 0 until it is seeded.
	u64 count;
};

INLINE u64 kernel_random(void)
{
	return (u64)bpf_get_prandom_u32() << 32 | bpf_get_prandom_u32();
}

INLINE void seed(struct random_source *random)
{
	*random = (struct random_source){ kernel_random(), kernel_random(), kernel_random(), 1 };
}

// Never returns 0.
INLINE u64 random_id(struct random_source *random)
{
	u64 id = random->a + random->b + random->count++;

	random->a = random->b ^ random->b >> 11;
	random->b = random->c * 9;
	random->c = (random->c << 24 | random->c >> 40) + id;
	return id ?: 1;
}
