// Follows the paths from the arguments of a probe in one of Go's HTTP/2 implementations.
#pragma once

#include "runtimes/go/state.h"

// Makes the paths of one implementation those that FOLLOW takes.
INLINE void choose_paths(struct work *w, const struct go_layout *go, u32 stack)
{
	bpf_probe_read_kernel(&go_work(w)->paths, sizeof(struct go_streams),
			      (void *)address_of(go) + offsetof(struct go_layout, streams) +
				      stack * sizeof(struct go_streams));
}

// Follows the path at an offset in go_work.paths, and leaves the result in go_work.value.
GLOBAL int follow_path(u32 slot, u32 offset)
{
	struct work *w = find_work(slot);
	u64 at = BOUND(offset, 0x1ff);

	_Static_assert(sizeof(struct go_streams) <= 0x200, "the mask is too small");
	if (!w || at > sizeof(struct go_streams) - sizeof(struct go_path))
		return 0;

	struct go_work *own = go_work(w);
	const struct go_path *path = (void *)&own->paths + at;

	own->value = own->args[BOUND(path->arg, 7)];
#pragma unroll
	for (u32 i = 0; i < sizeof(path->offsets) / sizeof(path->offsets[0]) && i < path->hops; i++) {
		own->value_at = own->value + path->offsets[i];
		own->value = user_word(own->value_at);
	}
	return 0;
}

#define FOLLOW(name)                                                  \
	({                                                            \
		follow_path(slot, offsetof(struct go_streams, name)); \
		go_work(w)->value;                                    \
	})
