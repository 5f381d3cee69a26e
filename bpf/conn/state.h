// What every layer knows of a connection.
#pragma once

#include "lib/parts.h"
#include "lib/process.h"
#include "lib/sock.h"

// How many requests can wait for their responses on one connection.
#define MAX_PENDING 128
// How much of what came before the window stays readable.
#define LOOK_BACK 16
// How many changes of direction in a row may bring no request before a connection is ignored.
#define MAX_FAILED_OPENINGS 16

enum direction : u8 {
	DIR_IN,
	DIR_OUT,
	DIR_NONE
};

enum mode : u8 {
	// The protocol or the next message's start is unknown. Only the first bytes after a change of
	// direction are looked at.
	MODE_SEEKING,
	MODE_FRAMED,
	// For good: another protocol, or a tunnel.
	MODE_IGNORED,
};

// One direction of a connection. Only the thread that moves bytes that way changes it.
struct stream {
	u8 look_back[LOOK_BACK];
	// How many bytes were parsed before they were sent, and are still unsent.
	u64 ahead;
	// Differs from the connection's when the other direction has changed the mode.
	u8 epoch;
	// Nothing more is parsed until the mode changes or, while seeking, the direction does.
	bool discarding;
	// Which parser's state is in use. It follows the connection's.
	bool is_http2;
	// Some bytes have passed.
	bool touched;
	bool in_head;
};

// Bits of conn.pending.
#define PENDING_LOST 0x01
#define PENDING_NO_BODY 0x02
#define PENDING_CONNECT 0x04
#define PENDING_UPGRADE 0x08
#define PENDING_EXPECTS 0x10
// The bits from this one up are a call's enum carrier.
#define PENDING_CARRIER 0x20

struct conn {
	u32 generation;
	enum transport transport;
	enum mode mode;
	enum role role;
	enum direction last_direction;
	u8 epoch;
	bool is_http2;
	// For the protocols other than HTTP: the framer's number, or 0.
	u8 protocol;
	// Too few bytes have come since the direction changed to tell whether it is one of those.
	bool undecided;
	// Changes of direction that brought no request, since the last that did.
	u8 failed_openings;
	// Every byte since the first is accounted for.
	bool proven;
	// See conn/position.h. No reply can be due to a request that was not seen, though the above may not
	// hold; and that some may be, once the connection has been picked up.
	bool placed, in_doubt;
	u8 slips;
	// By whether they are replies: a message's event was lost since the last that was not.
	bool gap[2];
	bool dialed, connecting, peer_closed, finished;
	u32 pid, error;
	// As in struct request_event, until a request has reported it.
	u32 connect_us;
	u64 last_time;

	// For TCP: the sequence number of the next byte to move in each direction.
	u32 position[2];
	bool position_known[2];

	// Requests seen and responses ended. The request side owns the one, and the response side the other.
	u32 asked, answered;
	u8 pending[MAX_PENDING];

	// The socket carries TLS records. Once tls is set, only their plaintext is parsed.
	bool ciphertext, tls;
	// While there is no plaintext: how often TLS records may have held some.
	u8 hidden_records;
	// The native library's object for this connection, and its process.
	u32 session_pid;
	u64 session;

	struct stream streams[2];
};

// Defined with the map, in driver/state.h.
INLINE struct conn *find_conn(u64 sk);

INLINE u8 *pending_request(struct conn *conn, u32 seq)
{
	return &conn->pending[BOUND(seq, MAX_PENDING - 1)];
}
