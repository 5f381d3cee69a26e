// What the agent is told of the protocols other than HTTP.
#pragma once

#include "lib/shared.h"

// A part of a message, with more to come.
#define EVENT_MESSAGE_PART EVENT_MESSAGES
// The last, or only, part.
#define EVENT_MESSAGE (EVENT_MESSAGES + 1)
// The same for a message that begins a span. A struct request_event comes before its struct message_event.
#define EVENT_MESSAGE_CALL (EVENT_MESSAGES + 2)
// The connection is no longer followed.
#define EVENT_MESSAGES_END (EVENT_MESSAGES + 3)
// These two are for HTTP/1 too, and are just a struct traffic_event. See conn/position.h.
#define EVENT_SETTLED (EVENT_MESSAGES + 4)
#define EVENT_SLIPPED (EVENT_MESSAGES + 5)

// Kept bytes follow it.
struct message_event {
	struct traffic_event traffic;
	// These three are the framer's to define.
	u64 key;
	u32 detail;
	u8 type;
	u8 protocol;
	enum role role;
	bool reply;
	// No earlier part of this message was sent.
	bool first;
	// An earlier event of this direction was lost.
	bool after_gap;
	// No request is waiting for its answer.
	bool alone;
	// The connection is known from its first byte, and has had no request.
	bool fresh;
	// For the end, with CAUSE_FRAMING_LOST: the socket closed unseen, or tracing was switched off.
	bool unseen, switched_off;
	u8 pad[2];
};

// Puts the type into the object's BTF.
const struct message_event message_event_type SEC(".rodata.types");
