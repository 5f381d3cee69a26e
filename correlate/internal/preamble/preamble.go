// Package preamble remembers the clients that load balancers have named by the PROXY protocol.
package preamble

import (
	"bytes"
	"net/netip"

	"github.com/underspan/underspan/internal/event"
)

const (
	signature = "\r\n\r\n\x00\r\nQUIT\n"
	// generation is how many of the connections that were last used are surely remembered. Up to twice as many are.
	generation = 32 << 10
)

// Parse returns the source address in a header of either version, or the zero value.
func Parse(header []byte) (source netip.Addr) {
	if words := bytes.Split(header, []byte(" ")); len(words) == 6 && bytes.HasPrefix(header, []byte("PROXY TCP")) {
		source, _ = netip.ParseAddr(string(words[2]))
		return source.WithZone("").Unmap()
	}
	// The other command is a balancer's own, as for a health check.
	rest, relayed := bytes.CutPrefix(header, []byte(signature+"\x21"))
	if !relayed || len(rest) < 3 {
		return source
	}
	size := [16]int{1: 4, 2: 16}[rest[0]>>4]
	source, _ = netip.AddrFromSlice(rest[3:min(3+size, len(rest))])
	if source.BitLen() != 8*size {
		return netip.Addr{}
	}
	return source.Unmap()
}

// Clients is empty as a zero value. Nothing tells it of a connection's end.
type Clients struct{ newer, older map[event.Conn]netip.Addr }

// Any reports whether a client has ever been named.
func (c *Clients) Any() bool { return c.newer != nil }

// Add remembers a client, unless that is the zero value.
func (c *Clients) Add(conn event.Conn, client netip.Addr) {
	if !client.IsValid() {
		return
	}
	if c.newer == nil || len(c.newer) >= generation {
		c.newer, c.older = map[event.Conn]netip.Addr{}, c.newer
	}
	c.newer[conn] = client
}

// Find returns a connection's client, or the zero value.
func (c *Clients) Find(conn event.Conn) netip.Addr {
	client, ok := c.newer[conn]
	if !ok {
		client = c.older[conn]
		c.Add(conn, client)
	}
	return client
}
