package correlate

import "github.com/underspan/underspan/internal/event"

const bucketBits = 14

// table has the connections of all protocols. Most of HTTP/1 enter it and leave it again for each request, which is slow
// in a map. The zero value is empty.
type table struct {
	buckets [1 << bucketBits]*connection
	len     int
	// spare lists those that have left.
	spare  *connection
	spares int
}

func (t *table) bucket(id event.Conn) **connection {
	return &t.buckets[(id.Socket+uint64(id.Generation))*0x9e3779b97f4a7c15>>(64-bucketBits)]
}

// find returns a connection, or nil.
func (t *table) find(id event.Conn) *connection {
	conn := *t.bucket(id)
	for conn != nil && conn.id != id {
		conn = conn.next
	}
	return conn
}

// add returns an idle connection for an ID that has none, or nil if there is no room.
func (t *table) add(id event.Conn, c *Correlator) *connection {
	if t.len >= maxConns {
		return nil
	}
	conn := t.spare
	if conn == nil {
		conn = &connection{c: c}
	} else {
		t.spare, t.spares = conn.next, t.spares-1
	}
	bucket := t.bucket(id)
	conn.id, conn.next, *bucket = id, *bucket, conn
	t.len++
	return conn
}

// remove takes a connection that is idle.
func (t *table) remove(conn *connection) {
	link := t.bucket(conn.id)
	for *link != conn {
		link = &(*link).next
	}
	*link = conn.next
	if t.len--; t.spares < maxSpare {
		conn.open.shrink()
		conn.next, t.spare, t.spares = t.spare, conn, t.spares+1
	}
}

// all yields every connection. The one at hand may be removed meanwhile.
func (t *table) all(yield func(*connection) bool) {
	for _, conn := range &t.buckets {
		for conn != nil {
			next := conn.next
			if !yield(conn) {
				return
			}
			conn = next
		}
	}
}
