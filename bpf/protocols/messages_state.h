// What the framers of the protocols other than HTTP remember.
#pragma once

#include "request/fields_state.h"

// The most bytes that a framer can look at at once.
#define GATHERED 64
// How many bytes after a change of direction decide the protocol.
#define OPENING 24
// The most bytes of one message that go to the agent.
#define MAX_KEPT 65536

// The first bytes after a change of direction.
struct opening {
	// Those from len on are zero. There is room to read a word at any of them.
	u8 bytes[OPENING + 8];
	u32 len;
	// They are the first that a client has received. Otherwise they go to a server.
	bool greeting;
	// No byte came before them on this connection. If this is not set, some may have.
	bool proven;
	bool tls;
};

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
	// It is one that a broker hands to its client, and gets a span that starts a trace.
	MESSAGE_DELIVERS = 0x80,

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
	// Unless 0, gathering goes on up to a byte that has the same of these bits as a line feed; but unless
	// want is 0, no further than that.
	u8 stop_mask;
	// That of the hook that runs the framer.
	u16 slot;

	// The low half of the time of the last operation that held a request with no answer.
	u32 unanswered_at;

	// How much of the message is kept, and how much of that is still in work.event_data.
	u32 kept;
	u16 unsent;
	bool in_message, parts_sent, part_lost;
};
