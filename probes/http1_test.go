package probes

import (
	"fmt"
	"strings"

	"github.com/underspan/underspan/internal/event"
)

// decoy fills bodies, so that a framer which miscounts finds messages in them.
const decoy = "GET /decoy HTTP/1.1\r\n\r\nHTTP/1.1 418 Decoy\r\nContent-Length: 0\r\n\r\n0\r\n\r\n"

func (c *conversation) body() string {
	n := c.size()
	return strings.Repeat(decoy, n/len(decoy)+1)[:n]
}

// http1 generates requests that come alone or pipelined, and their responses.
func (c *conversation) http1() {
	for rounds := 1 + c.r.IntN(4); rounds > 0; rounds-- {
		count := pick(c.r, 1, 1, 1, 2, 4)
		var responses string
		for i := range count {
			want := &expectation{seq: uint32(len(c.want)), ending: event.Response, unlinked: count > 1}
			method := c.http1Request(want, count == 1)
			responses += c.http1Response(want, method, rounds == 1 && i == count-1)
			c.want = append(c.want, want)
		}
		c.say(server, responses)
	}
}

func (c *conversation) http1Request(want *expectation, alone bool) (method string) {
	method = pick(c.r, "GET", "GET", "POST", "PUT", "HEAD", "DELETE", "OPTIONS")
	// Where the stream's start is not certain, the first method must be a common one.
	if (!c.Unix || len(c.want) > 0) && c.oneIn(8) {
		method = pick(c.r, "PROPFIND", "M-SEARCH", "HEADS")
	}
	framing, body := c.http1Body(c.oneIn(2))
	lines := c.http1Headers(framing)

	signed := c.oneIn(10)
	if signed {
		lines = append(lines, pick(c.r, c.field("Signature", "sig=:YQ==:"), c.field("Authorization", "HMAC a")))
	}
	if c.oneIn(2) {
		want.header = c.traceparent()
		lines = append(lines, c.field("Traceparent", want.header.value))
		if c.oneIn(8) {
			want.header.valid = false
			lines = append(lines, c.field("Traceparent", c.traceparent().value))
		}
	}
	want.mayInsert = want.header == nil && !signed
	want.mustInsert = want.mayInsert && alone
	waits := alone && body != "" && c.oneIn(4)
	if waits {
		lines = append(lines, c.field("Expect", "100-continue"))
	}

	target := strings.Repeat("a", c.size())
	if !c.small && c.oneIn(40) {
		target = strings.Repeat("a", event.MaxHead-c.r.IntN(200))
	}
	var blank string
	want.head, blank = c.http1Head(fmt.Sprintf("%s /%d/%s HTTP/1.%d", method, want.seq, target, c.r.IntN(2)), lines)
	c.say(client, pick(c.r, "", "", "", "\r\n")+want.head+blank)
	if waits {
		c.say(server, "HTTP/1.1 100 Continue\r\n\r\n")
	}
	c.say(client, body)
	return method
}

func (c *conversation) http1Response(want *expectation, method string, last bool) string {
	want.status = pick(c.r, 200, 200, 201, 204, 304, 404, 500, 999)
	framing, body := c.http1Body(true)
	if last && c.oneIn(4) {
		framing, c.ClosesFirst = nil, server
	}
	if method == "HEAD" || want.status == 204 || want.status == 304 {
		body = ""
	}
	head, blank := c.http1Head(fmt.Sprintf("HTTP/1.1 %d%s", want.status, pick(c.r, "", " ", " Reason")), c.http1Headers(framing))
	return pick(c.r, "", "", "", "HTTP/1.1 103 Early Hints\r\nContent-Length: 7\r\n\r\n") + head + blank + body
}

// http1Head returns a head, and the empty line that ends it.
func (c *conversation) http1Head(start string, lines []string) (head, blank string) {
	c.r.Shuffle(len(lines), func(i, j int) { lines[i], lines[j] = lines[j], lines[i] })
	blank = pick(c.r, "\r\n", "\r\n", "\r\n", "\n")
	return strings.Join(append([]string{start}, lines...), blank) + blank, blank
}

// http1Headers adds lines that resemble those which matter.
func (c *conversation) http1Headers(lines []string) []string {
	count := c.r.IntN(5)
	if !c.small && c.oneIn(6) {
		count = 60 // More than one step takes.
	}
	for range count {
		lines = append(lines, pick(c.r,
			c.field("Cookie", strings.Repeat("c", c.size()/(1+count/5))), c.field("Host", "example.test"),
			c.field("X-Content-Length", "5"), c.field("Content-Lengths", "5"), c.field("TE", "chunked"),
			c.field("Authorization", "Bearer a"), c.field("Traceparents", c.traceparent().value),
			c.field("X-Echo", "traceparent: "+c.traceparent().value), "a:",
		))
	}
	return lines
}

func (c *conversation) field(name, value string) string {
	name = pick(c.r, name, strings.ToLower(name), strings.ToUpper(name))
	return name + ":" + pick(c.r, " ", " ", "", " \t ") + value + pick(c.r, "", "", " \t")
}

func (c *conversation) http1Body(present bool) (framing []string, body string) {
	if !present {
		return nil, ""
	}
	if c.oneIn(2) {
		body = c.body()
		return []string{c.field("Content-Length", fmt.Sprintf(pick(c.r, "%d", "%08d"), len(body)))}, body
	}
	for range c.r.IntN(4) {
		chunk := c.body() + "x"
		body += fmt.Sprintf(pick(c.r, "%x", "%X", "%08x", "%x;name=value")+"\r\n%s\r\n", len(chunk), chunk)
	}
	body += "0\r\n" + pick(c.r, "", "Content-Length: 9\r\n", "Traceparent: "+c.traceparent().value+"\r\n") + "\r\n"
	coding := pick(c.r, c.field("Transfer-Encoding", "chunked"), c.field("Transfer-Encoding", "Chunked"), "Transfer-Encoding: gzip, chunked")
	return []string{coding}, body
}
