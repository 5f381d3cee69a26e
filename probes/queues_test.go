package probes

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"
)

// linked returns a traceparent and the ID in it, or now and then neither.
func (d *dialogue) linked() (traceparent, id string) {
	if d.oneIn(2) {
		return "", ""
	}
	id = fmt.Sprintf("%016x", d.r.Uint64()|1)
	return "00-" + strings.Repeat("ab", 16) + "-" + id + "-01", id
}

func (d *dialogue) destination() string {
	return "orders." + strings.Repeat("x", pick(d.r, 0, 5, 50, 200))
}

func (d *dialogue) natsMessage(verb, words, traceparent string) string {
	body := d.filler("\r\nPUB a 1\r\nMSG a 1 1\r\n")
	if traceparent == "" {
		return fmt.Sprintf("%s %s %d\r\n%s\r\n", verb, words, len(body), body)
	}
	headers := "NATS/1.0\r\ntoken: " + secret + "\r\ntraceparent: " + traceparent + "\r\n\r\n"
	return fmt.Sprintf("H%s %s %d %d\r\n%s%s\r\n", verb, words, len(headers), len(headers)+len(body), headers, body)
}

func (d *dialogue) nats() {
	d.say(server, `INFO {"server_id":"`+strings.Repeat("N", d.size())+"\"}\r\n")
	d.say(client, `CONNECT {"pass":"`+secret+"\"}\r\nPING\r\nSUB orders.* 1\r\n")
	d.say(server, "PONG\r\n")
	for i := range 1 + d.r.IntN(6) {
		subject, inbox := d.destination(), fmt.Sprint("_INBOX.", strings.Repeat("i", 40), i)
		traceparent, link := d.linked()
		want := described{"name": "send " + subject, "links": link, "error.type": ""}
		switch d.r.IntN(4) {
		case 0:
			d.say(client, d.natsMessage("PUB", subject, traceparent)+d.natsMessage("PUB", "$JS.ACK.1", ""))
		case 1:
			d.say(client, d.natsMessage("PUB", subject+" "+inbox, traceparent))
			d.say(server, "PING\r\n"+d.natsMessage("MSG", inbox+" 2", ""))
		case 2:
			d.say(client, d.natsMessage("PUB", subject+" "+inbox, traceparent))
			d.say(server, "HMSG "+inbox+" 2 16 16\r\nNATS/1.0 503\r\n\r\n\r\n")
			want["error.type"] = "no_responders"
		default:
			d.say(server, d.natsMessage("MSG", subject+" 1"+pick(d.r, "", " $JS.ACK.a.b.1.2.3.4.5"), traceparent))
			want["name"] = "receive " + subject
		}
		d.expect(want)
	}
}

func amqpFrame(kind byte, channel int, payload string) string {
	return string([]byte{kind}) + be16(channel) + be32(len(payload)) + payload + "\xce"
}

func amqpMethod(channel, class, method int, arguments ...string) string {
	return amqpFrame(1, channel, be16(class)+be16(method)+strings.Join(arguments, ""))
}

func shortString(s string) string { return string([]byte{byte(len(s))}) + s }

func (d *dialogue) amqpContent(channel int, traceparent string) string {
	body, table := d.filler(amqpMethod(channel, 60, 40)), shortString("n")+"I"+be32(1)+shortString("token")+"S"+be32(len(secret))+secret
	if traceparent != "" {
		table += shortString("traceparent") + "S" + be32(len(traceparent)) + traceparent
	}
	header := be16(60) + be16(0) + be32(0) + be32(len(body)) + be16(0xa000) + shortString("text/plain") + be32(len(table)) + table
	return amqpFrame(2, channel, header) + amqpFrame(3, channel, body)
}

// amqp has confirms on channel 2.
func (d *dialogue) amqp() {
	d.say(client, "AMQP\x00\x00\x09\x01")
	d.say(server, amqpMethod(0, 10, 10, "start"))
	d.say(client, amqpMethod(0, 10, 11, secret)+amqpMethod(2, 20, 10, "\x00")+amqpMethod(2, 85, 10, "\x00"))
	d.say(server, amqpMethod(2, 85, 11))
	tag := 0
	for range 1 + d.r.IntN(6) {
		key := d.destination()
		traceparent, link := d.linked()
		route, want := shortString("shop")+shortString(key), described{"name": "send shop:" + key, "links": link, "error.type": ""}
		publish := func(channel int) {
			d.say(client, amqpMethod(channel, 60, 40, be16(0), route, "\x00")+d.amqpContent(channel, traceparent))
		}
		settle := func(method int) string {
			return amqpMethod(2, 60, method, be32(0), be32(tag), pick(d.r, "\x00", "\x01"))
		}
		switch choice := d.r.IntN(6); choice {
		case 0:
			publish(1)
		case 1:
			d.say(server, amqpFrame(8, 0, "")+amqpMethod(1, 60, 60, shortString("tag"), be32(0), be32(7), "\x00", route)+d.amqpContent(1, traceparent))
			want["name"] = "receive shop:" + key
		case 2:
			publish(2)
			tag, want["error.type"] = 0, "NOT_FOUND"
			d.say(server, amqpMethod(2, 20, 40, be16(404), shortString(secret), be32(0)))
			d.say(client, amqpMethod(2, 20, 10, "\x00")+amqpMethod(2, 85, 10, "\x00"))
		default:
			publish(2)
			tag++
			want["error.type"] = []string{3: "", "NACK", "NO_ROUTE"}[choice]
			d.say(server, []string{3: settle(80), settle(120), amqpMethod(2, 60, 50, be16(312), shortString(secret), route) + d.amqpContent(2, "") + settle(80)}[choice])
		}
		d.expect(want)
	}
}

func mqttPacket(first byte, parts ...string) string {
	rest := strings.Join(parts, "")
	return string(binary.AppendUvarint([]byte{first}, uint64(len(rest)))) + rest
}

func (d *dialogue) mqtt() {
	version, sized := pick(d.r, "\x04", "\x05"), func(s string) string { return be16(len(s)) + s }
	d.say(client, mqttPacket(0x10, sized("MQTT"), version, "\x02\x00\x3c", sized(secret)))
	d.say(server, mqttPacket(0x20, "\x00\x00"))
	for id := range 1 + d.r.IntN(6) {
		topic, qos, properties := d.destination(), d.r.IntN(3), ""
		want := described{"name": "send " + topic, "links": "", "error.type": "", "messaging.mqtt.qos": fmt.Sprint(qos)}
		if version == "\x05" {
			properties = "\x01\x01\x09" + sized(secret)
			if traceparent, link := d.linked(); link != "" {
				properties, want["links"] = properties+"\x26"+sized("traceparent")+sized(traceparent), link
			}
			properties = string(binary.AppendUvarint(nil, uint64(len(properties)))) + properties
		}
		number := be16(id + 1)
		publish := mqttPacket(0x30|byte(qos<<1), sized(topic), number[:min(2*qos, 2)], properties, d.filler("\x30\x05\x00\x03abc"))
		switch {
		case d.oneIn(3):
			d.say(server, publish)
			d.say(client, mqttPacket(0x40, number)+mqttPacket(0xc0))
			want["name"] = "receive " + topic
		case qos == 0:
			d.say(client, publish)
		case version == "\x05" && d.oneIn(3):
			d.say(client, publish)
			d.say(server, mqttPacket(byte(3+qos)<<4, number, "\x87\x00"))
			want["error.type"] = "NOT_AUTHORIZED"
		case qos == 1:
			d.say(client, publish)
			d.say(server, mqttPacket(0xd0)+mqttPacket(0x40, number))
		default:
			d.say(client, publish)
			d.say(server, mqttPacket(0x50, number))
			d.say(client, mqttPacket(0x62, number))
			d.say(server, mqttPacket(0x70, number))
		}
		d.expect(want)
	}
}

func TestNATSDialogues(t *testing.T) { testDialogues(t, (*dialogue).nats) }
func TestAMQPDialogues(t *testing.T) { testDialogues(t, (*dialogue).amqp) }
func TestMQTTDialogues(t *testing.T) { testDialogues(t, (*dialogue).mqtt) }
func FuzzNATS(f *testing.F)          { fuzzDialogues(f, (*dialogue).nats) }
func FuzzAMQP(f *testing.F)          { fuzzDialogues(f, (*dialogue).amqp) }
func FuzzMQTT(f *testing.F)          { fuzzDialogues(f, (*dialogue).mqtt) }
