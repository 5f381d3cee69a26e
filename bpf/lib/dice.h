// Random IDs. The kernel's helper gives 32 bits a call, and a new trace needs 192.
#pragma once

#include "lib/base.h"

// The state of a Small Fast Chaotic generator (Doty-Humphrey's sfc64). It has one user at a time.
struct dice {
	u64 a, b, c;
	// 0 until it is seeded.
	u64 count;
};

INLINE u64 kernel_random(void)
{
	return (u64)bpf_get_prandom_u32() << 32 | bpf_get_prandom_u32();
}

INLINE void seed(struct dice *dice)
{
	*dice = (struct dice){ kernel_random(), kernel_random(), kernel_random(), 1 };
}

// Never returns 0.
INLINE u64 random_id(struct dice *dice)
{
	u64 id = dice->a + dice->b + dice->count++;

	dice->a = dice->b ^ dice->b >> 11;
	dice->b = dice->c * 9;
	dice->c = (dice->c << 24 | dice->c >> 40) + id;
	return id ?: 1;
}
