// MQTT 3.1, 3.1.1 and 5. The type is a packet's first byte, and the key its ID.
//
// Of a PUBLISH the decoder gets the length of the topic, the start of that, and in version 5 the start of the
// properties; the detail says whether it is a delivery. Of an acknowledgement it gets the reason, in the
// detail. On a connection whose CONNECT was not seen the properties are left out, as they may be a payload.
#ifndef MQTT_H
#define MQTT_H

#include "protocols/framer.h"

#define MQTT_TOPIC_KEPT 255
#define MQTT_PROPERTIES_KEPT 2048
// The reasons from here on are failures.
#define MQTT_FAILURE 0x80
#define MQTT_QOS 0x06

enum mqtt_packet {
	MQTT_CONNECT = 1,
	MQTT_PUBLISH = 3,
	MQTT_PUBACK,
	MQTT_PUBREC,
	MQTT_PUBCOMP = 7,
};

enum mqtt_phase {
	MQTT_START,
	MQTT_TYPE,
	MQTT_LENGTH,
	MQTT_VERSION,
	MQTT_TOPIC_LENGTH,
	MQTT_ID,
	MQTT_PROPERTIES_LENGTH,
	MQTT_ACKNOWLEDGEMENT,
};

struct mqtt_stream {
	u32 left;
};

struct mqtt_conn {
	bool has_properties;
};

INLINE enum recognition mqtt_recognise(const struct opening *o)
{
	const u8 *bytes = o->bytes;
	u8 packet = bytes[0] >> 4;

	if ((packet != MQTT_PUBLISH || (bytes[0] & MQTT_QOS) == MQTT_QOS) &&
	    (bytes[0] != 0x10 || o->greeting))
		return OPENS_NOT;

	u32 at = bytes[1] < 0x80 ? 2 : bytes[2] < 0x80 ? 3 : 4, len = varint_in(word_at(bytes + 1));
	const u8 *name = bytes + BOUND(at, 7);
	u32 name_len = big_endian16(name);

	if (name[0] || (o->len >= at + 2 && (name_len < 3 || name_len + 2 > len)))
		return OPENS_NOT;
	if (o->len < at + 2 + min(name_len, 8) || o->len < at + 2)
		return OPENS_PERHAPS;
	if (packet == MQTT_CONNECT)
		return STARTS_WITH(name, "\0\x04MQTT") || STARTS_WITH(name, "\0\x06MQIsdp") ? OPENS
											    : OPENS_NOT;
	return is_text(word_at(name + 2), name_len) && name[2] > ' ' ? OPENS : OPENS_NOT;
}

// Passes over what is left of the packet, and keeps the start of that.
INLINE enum framed mqtt_end(struct framing *f, struct mqtt_stream *s, u32 keep, enum ending ending)
{
	pass(f, s->left, keep);
	end_message(f, ending);
	return gather(f, MQTT_TYPE, 1);
}

INLINE enum framed mqtt_end_publish(struct framing *f, struct mqtt_stream *s, u32 keep, bool reply)
{
	f->detail = reply;
	return mqtt_end(f, s, keep,
			reply		     ? MESSAGE_DELIVERS
			: f->type & MQTT_QOS ? MESSAGE_REQUEST
					     : MESSAGE_CALLS);
}

INLINE enum framed mqtt_frame(struct conn *conn, struct framing *f, bool reply)
{
	struct mqtt_stream *s = STREAM_STATE(struct mqtt_stream, f);
	struct mqtt_conn *c = CONN_STATE(struct mqtt_conn, conn);
	const u8 *bytes = f->gathered;
	u8 packet = f->type >> 4;

	if (f->phase == MQTT_START) {
		prove_position(conn);
		return gather(f, MQTT_TYPE, 1);
	}
	if (f->phase == MQTT_TYPE) {
		f->type = bytes[0];
		f->key = 0;
		return bytes[0] >> 4 ? gather_varint(f, MQTT_LENGTH) : FRAMING_LOST;
	}
	if (f->phase == MQTT_LENGTH) {
		s->left = gathered_varint(f);
		if (f->have > 4)
			return FRAMING_LOST;
		if (packet == MQTT_CONNECT && s->left >= 7)
			return gather(f, MQTT_VERSION, 7);
		if (packet == MQTT_PUBLISH)
			return gather(f, MQTT_TOPIC_LENGTH, 2);
		if (reply && (packet == MQTT_PUBACK || packet == MQTT_PUBREC || packet == MQTT_PUBCOMP))
			return gather(f, MQTT_ACKNOWLEDGEMENT, s->left > 2 ? 3 : 2);
		return mqtt_end(f, s, 0, MESSAGE_PASSES);
	}
	if (f->have > s->left)
		return FRAMING_LOST;
	s->left -= f->have;

	u32 len = f->phase == MQTT_TOPIC_LENGTH ? big_endian16(bytes) : gathered_varint(f);

	switch (f->phase) {
	case MQTT_VERSION:
		c->has_properties = bytes[6] == 5;
		return mqtt_end(f, s, 0, MESSAGE_PASSES);
	case MQTT_ACKNOWLEDGEMENT:
		f->key = big_endian16(bytes);
		f->detail = f->have > 2 ? bytes[2] : 0;
		return mqtt_end(f, s, 0,
				packet != MQTT_PUBREC || f->detail >= MQTT_FAILURE ? MESSAGE_RESPONSE
										   : MESSAGE_PASSES);
	case MQTT_TOPIC_LENGTH:
		keep_gathered(f);
		if (len > s->left)
			return FRAMING_LOST;
		if (!(f->type & MQTT_QOS) && !c->has_properties)
			return mqtt_end_publish(f, s, min(len, MQTT_TOPIC_KEPT), reply);
		s->left -= len;
		pass(f, len, MQTT_TOPIC_KEPT);
		return f->type & MQTT_QOS ? gather(f, MQTT_ID, 2) : gather_varint(f, MQTT_PROPERTIES_LENGTH);
	case MQTT_ID:
		f->key = big_endian16(bytes);
		return c->has_properties ? gather_varint(f, MQTT_PROPERTIES_LENGTH)
					 : mqtt_end_publish(f, s, 0, reply);
	default:
		return len > s->left ? FRAMING_LOST
				     : mqtt_end_publish(f, s, min(len, MQTT_PROPERTIES_KEPT), reply);
	}
}

INLINE enum framed mqtt_request(struct conn *conn, struct framing *f)
{
	return mqtt_frame(conn, f, false);
}

INLINE enum framed mqtt_reply(struct conn *conn, struct framing *f)
{
	return mqtt_frame(conn, f, true);
}

#endif

REGISTER_FRAMER(13, mqtt, CLIENTS | SERVER_GREETS)
