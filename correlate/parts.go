package correlate

// partial is a message whose last part has yet to come. The zero value is none.
type partial struct {
	data []byte
	// seen is how many of its bytes have come, which is more than data has if it is cut.
	seen int
	// seq is the number of the HTTP/1 request whose head it is, and goneAt that request's.
	seq    uint32
	goneAt int64
	// cut is set once there was no room for a part.
	begun, cut bool
}

// extend adds a part to a message of which so many bytes are wanted. The last needs no budget, as it is not held.
func (c *Correlator) extend(p *partial, data []byte, wanted int, last bool) {
	data = data[:min(len(data), wanted-p.seen)]
	p.begun, p.seen, p.goneAt = true, p.seen+len(data), 0
	if p.cut = p.cut || !last && c.used.partBytes+len(data) > maxPartBytes; p.cut {
		return
	}
	c.used.partBytes -= cap(p.data)
	if p.data == nil {
		p.data, c.sparePart = c.sparePart, nil
	}
	p.data = append(p.data, data...)
	c.used.partBytes += cap(p.data)
}

// empty keeps the memory for the next message. Parts mostly come back to back, so one spare is enough.
func (c *Correlator) empty(p *partial) {
	if !p.begun {
		return
	}
	if p.data != nil {
		c.used.partBytes -= cap(p.data)
		c.sparePart = p.data[:0]
	}
	*p = partial{}
}
