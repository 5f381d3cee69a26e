package admin

import (
	"net"
	"net/http"
	"sync"
)

const maxConnections = 128

// connections bounds those of a server by closing old ones. A limit on accepting would let whoever holds the most
// keep a health check waiting. The zero value is ready.
type connections struct {
	mu   sync.Mutex
	open map[net.Conn]connection
	// changes orders the connections by when each was opened, or began or ended a request.
	changes uint64
}

type connection struct {
	host    string
	changed uint64
}

// track is an http.Server's ConnState.
func (c *connections) track(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changes++
	switch known, ok := c.open[conn]; {
	case state == http.StateNew:
		if c.open == nil {
			c.open = map[net.Conn]connection{}
		}
		c.open[conn] = connection{hostOf(conn.RemoteAddr().String()), c.changes}
		if len(c.open) > maxConnections {
			c.closeOne()
		}
	case state == http.StateClosed:
		delete(c.open, conn)
	case ok:
		c.open[conn] = connection{known.host, c.changes}
	}
}

// closeOne takes the stalest connection of the host that has the most, so that one host cannot push out another's.
// It does not spare those in the middle of a request, as a client can stall there too.
func (c *connections) closeOne() {
	held := map[string]int{}
	for _, o := range c.open {
		held[o.host]++
	}
	var victim net.Conn
	var most int
	var stalest uint64
	for conn, o := range c.open {
		if n := held[o.host]; n > most || n == most && o.changed < stalest {
			victim, most, stalest = conn, n, o.changed
		}
	}
	delete(c.open, victim)
	_ = victim.Close() // It may have closed by itself.
}

func hostOf(address string) string {
	host, _, _ := net.SplitHostPort(address) // The address is a TCP socket's.
	return host
}
