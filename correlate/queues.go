package correlate

import "github.com/underspan/underspan/internal/event"

// queue lists the open requests of a connection, oldest first.
type queue struct {
	conn        event.Conn
	first, last *request
	len         int
}

func (q *queue) push(r *request) {
	if q.last == nil {
		q.first = r
	} else {
		q.last.next = r
	}
	q.last, r.next = r, nil
	q.len++
}

// queues has a queue for each connection with open requests. Most get one and lose it again for each request, which is
// slow in a map, so that takes only those whose slot is in use. The zero value is empty.
type queues struct {
	slots [1 << queueSlotBits]queue
	more  map[event.Conn]*queue
}

const queueSlotBits = 12

func (qs *queues) slot(conn event.Conn) *queue {
	return &qs.slots[(conn.Socket+uint64(conn.Generation))*0x9e3779b97f4a7c15>>(64-queueSlotBits)]
}

// find returns a connection's queue, or nil.
func (qs *queues) find(conn event.Conn) *queue {
	if q := qs.slot(conn); q.len > 0 && q.conn == conn {
		return q
	}
	return qs.more[conn]
}

// add returns an empty queue for a connection that has none. A request must be pushed at once.
func (qs *queues) add(conn event.Conn) *queue {
	q := qs.slot(conn)
	if q.len > 0 {
		if q = new(queue); qs.more == nil {
			qs.more = map[event.Conn]*queue{}
		}
		qs.more[conn] = q
	}
	q.conn = conn
	return q
}

// dropEmpty removes a connection whose queue has been emptied.
func (qs *queues) dropEmpty(conn event.Conn) {
	if len(qs.more) > 0 {
		delete(qs.more, conn)
	}
}

// all yields every queue. Queues may be emptied meanwhile.
func (qs *queues) all(yield func(event.Conn, *queue) bool) {
	for i := range qs.slots {
		if q := &qs.slots[i]; q.len > 0 && !yield(q.conn, q) {
			return
		}
	}
	for conn, q := range qs.more {
		if !yield(conn, q) {
			return
		}
	}
}
