// What the framers of the protocols other than HTTP remember, and what they tell the agent.
#pragma once

#include "protocols/fields_state.h"

// The most bytes that a framer can look at at once.
#define GATHERED 64
// How much of a turn's start decides its protocol.
#define OPENING 24
// The most bytes of one message that go to the agent.
#define MAX_KEPT 65536

// A part of a message, with more to come.
#define EVENT_MESSAGE_PART EVENT_MESSAGES
// The last, or only, part.
#define EVENT_MESSAGE (EVENT_MESSAGES + 1)
// The same for a message that begins a span. A struct request_event comes before its struct message_event.
#define EVENT_MESSAGE_CALL (EVENT_MESSAGES + 2)
// The connection is no longer followed.
#define EVENT_MESSAGES_END (EVENT_MESSAGES + 3)
// These two are for HTTP/1 too, and are just a struct traffic_event. See core/position.h.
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

// What the end of a message does. The bits can be combined.
enum ending : u8 {
	// Nothing, not even an event.
	MESSAGE_PASSES = 0x01,
	// The decoder gets the message.
	MESSAGE_REPORTS = 0x02,
	// It also gets a span, with a place in a trace.
	MESSAGE_CALLS = 0x04,
	// The span is a login's, so it starts when the client began to wait for the server.
	MESSAGE_LOGS_IN = 0x08,
	// It adds one to conn.asked.
	MESSAGE_ASKS = 0x10,
	// It adds one to conn.answered, unless that has caught up.
	MESSAGE_ANSWERS = 0x20,
	// It is a reply to a request that was not seen, as is any that answers when none is due.
	MESSAGE_STRAYS = 0x40,

	MESSAGE_REQUEST = MESSAGE_CALLS | MESSAGE_ASKS,
	MESSAGE_RESPONSE = MESSAGE_REPORTS | MESSAGE_ANSWERS,
};

// One direction. All is zero at its first byte.
struct framing {
	union {
		// Bytes past those that were asked for are left from earlier.
		u8 gathered[GATHERED];
		// While a header passes.
		struct line line;
	};
	// The framer's own. See STREAM_STATE.
	u64 state[3];
	// These three go to the decoder with the message.
	u64 key;
	u32 detail;
	u8 type;
	// The framer's own.
	u8 phase;

	// What is to be done before the framer is called again, in this order.
	u8 keeps_gathered;
	bool in_header;
	u64 remaining;
	u32 keep;
	enum ending ending;
	u8 have, want;
	// Unless 0, gathering goes on up to a byte that has the same of these bits as a line feed.
	u8 stop_mask;

	// The low half of the time of the last operation that held a request with no answer.
	u32 unanswered_at;

	// How much of the message is kept, and how much of that is still in work.event_data.
	u32 kept;
	u16 unsent;
	bool in_message, parts_sent, part_lost;
};

// See core/sharing.h. IDs are cut to their low halves.
struct sharing {
	// The thread or goroutine that last asked, and the parent of the latest call that has an answer due.
	u32 asker, waiting;
	// How many times in a row another has read the answer. In Go that is the goroutine with this ID.
	u32 reader;
	u8 strangers;
	// The calls of two requests have been open at once.
	bool overlapped;
};

struct message_conn {
	union {
		// The framer's own, for both directions. See CONN_STATE.
		u32 state[7];
		// While the protocol is unknown: the first bytes of the turn, and the position of the first.
		struct {
			u8 bytes[OPENING];
			u32 position;
		} opening;
	};
	struct sharing sharing;
	// When the client began to wait for the connection, or 0.
	u64 opened_at;
	// The framer's number, or 0.
	u8 protocol;
	// No server has spans in this protocol, so no link is offered.
	bool clients_only;
	// By whether they are replies: an event was lost since the last that was not.
	bool gap[2];
	// The turn has too few bytes to tell yet, and whether it has enough to tell that it is not HTTP.
	bool undecided, not_http;
	u8 opening_len;
};
