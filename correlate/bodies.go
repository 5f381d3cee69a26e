package correlate

import (
	"github.com/underspan/underspan/correlate/internal/bodies"
	"github.com/underspan/underspan/internal/event"
)

// body takes a Body. Bodies may have half of the open requests' budget.
func (c *Correlator) body(e *event.Event) {
	conn := c.conns.find(e.Conn)
	if conn == nil || !conn.builtin() {
		return
	}
	r := conn.find(uint64(e.Seq))
	if r == nil {
		return
	}
	if r.bodies == nil {
		r.bodies = new(bodies.Exchange)
	}
	before := r.bodies.Size()
	r.bodies.Add(e.Message.Reply, e.Offset, e.Data, c.used.openBytes < maxOpenBytes/2)
	r.size += r.bodies.Size() - before
	c.used.openBytes += r.bodies.Size() - before
}

// describeBodies returns the error.type that a request's response holds, if any.
func (c *Correlator) describeBodies(r *request) string {
	s := &r.span
	failure, unread := r.bodies.Describe(s, calledPath(s), &c.inflater)
	if unread && r.Failure == "" {
		c.lost[bodyUnread].Add(1)
	}
	return failure
}
