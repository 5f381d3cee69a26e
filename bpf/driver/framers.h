// Calls the framers that protocols/registry.h lists.
#pragma once

#include "driver/numbers.h"
#include "protocols/opening.h"
#include "protocols/registry.h"

#undef REGISTER_FRAMER
#define REGISTER_FRAMER(number, name, traits)                              \
	GLOBAL int name##_opens(u32 slot)                                  \
	{                                                                  \
		struct work *w = find_work(slot);                          \
		return w ? name##_recognise(opening_of(w)) : OPENS_NOT;    \
	}                                                                  \
	GLOBAL int name##_frames(u32 slot)                                 \
	{                                                                  \
		struct work *w = find_work(slot);                          \
		struct conn *conn = w ? find_conn(w->sk) : NULL;           \
		if (!conn)                                                 \
			return FRAMING_LOST;                               \
		return w->is_request ? name##_request(conn, framing_of(w)) \
				     : name##_reply(conn, framing_of(w));  \
	}
#include "protocols/registry.h"

#undef REGISTER_FRAMER
#define REGISTER_FRAMER(number, name, traits) [number] = { name##_opens, name##_frames, traits },

// A number that is taken twice does not compile.
static const struct {
	int (*opens)(u32 slot), (*frames)(u32 slot);
	u8 traits;
} framers[NUMBERS] = {
#include "protocols/registry.h"
};

#undef REGISTER_FRAMER
#define REGISTER_FRAMER(number, name, traits)

#define FRAME_WITH(n, slot) framers[n].frames &&protocol == n ? framers[n].frames(slot):
#define TRAITS_OF(n, protocol) framers[n].traits &&protocol == n ? framers[n].traits:
#define TRY_FRAMER(n, trait)                                       \
	if (framers[n].traits & (trait)) {                         \
		enum recognition verdict = framers[n].opens(slot); \
		if (verdict == OPENS)                              \
			return n;                                  \
		if (verdict == OPENS_PERHAPS)                      \
			none = -1;                                 \
	}

INLINE enum framed call_framer(u32 slot, u8 protocol)
{
	return EACH_NUMBER(FRAME_WITH, slot) FRAMING_LOST;
}

INLINE u8 traits_of(u8 protocol)
{
	return EACH_NUMBER(TRAITS_OF, protocol) 0;
}

// Returns the protocol with this trait that the opening belongs to, or 0. If it is too soon to tell, returns
// -1. The lowest number wins: a long startup message of PostgreSQL's can pass for a request of Kafka's.
GLOBAL int find_protocol(u32 slot, u32 trait)
{
	int none = 0;

	EACH_NUMBER(TRY_FRAMER, trait)
	return none;
}
