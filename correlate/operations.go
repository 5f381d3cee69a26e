package correlate

import (
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/underspan/underspan/correlate/internal/messaging"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

const (
	// maxOperationTime is how long an operation stays open. After that its end is taken to have been missed.
	maxOperationTime = int64(time.Hour)
	// maxJoinWait is how long a consumer's span waits for a producer, which can hear of its record later than the consumer.
	maxJoinWait = int64(5 * time.Second)
)

// operation is a span that a runtime tells of, and that no connection has.
type operation struct {
	*request
	messaging.Operation
}

type operationKey struct {
	name uint64
	pid  uint32
}

// operations share the budget of the open requests.
type operations struct {
	open map[operationKey]*operation
	// joining have ended, and wait for a producer.
	joining []*operation
	records messaging.Records
}

func (c *Correlator) beginOperation(e *event.Event) {
	key := operationKey{e.Conn.Socket, e.PID}
	if earlier := c.operations.open[key]; earlier != nil {
		c.loseOperation(key, closeUnseen)
	}
	if c.used.open >= maxOpen || c.used.openBytes >= maxOpenBytes {
		c.lost[tooManyOpen].Add(1)
		return
	}
	o := &operation{request: c.newRequest(e.Role)}
	o.span.Protocol = span.Messaging
	c.place(o.request, e, e.Time)
	if c.operations.open == nil {
		c.operations.open = map[operationKey]*operation{}
	}
	c.operations.open[key] = o
	c.used.open++
	c.addItems(o, e.Data, e.Context.Source == event.FromHeader)
}

func (c *Correlator) addItems(o *operation, items []byte, hasParent bool) {
	if c.used.openBytes >= maxOpenBytes {
		o.Dropped = true
		return
	}
	o.Take(items, hasParent)
	c.used.openBytes, o.size = c.used.openBytes+o.Size()-o.size, o.Size()
}

// continueOperation passes over one that began before the agent, or that has been counted as lost.
func (c *Correlator) continueOperation(e *event.Event) {
	key := operationKey{e.Conn.Socket, e.PID}
	if o := c.operations.open[key]; o != nil {
		if c.addItems(o, e.Data, false); e.Kind == event.OperationEnds {
			c.endOperation(key, e.Time)
		}
	}
}

func (c *Correlator) endOperation(key operationKey, now int64) {
	all := &c.operations
	o := all.open[key]
	delete(all.open, key)
	o.Ended = now
	if o.span.Kind == span.Consumer && all.records.Lacks(&o.Operation) {
		all.joining = append(all.joining, o)
		return
	}
	if o.span.Kind == span.Producer && !o.span.OwnContext {
		all.records.Add(&o.Operation, &o.span, o.span.Start+now-o.began)
	}
	c.emitOperation(o)
}

// joinOperations emits the consumers' spans that have nothing more to wait for. All events up to readUpTo have been read.
func (c *Correlator) joinOperations(readUpTo int64) {
	all := &c.operations
	if len(all.joining) == 0 {
		return
	}
	oldestProducer := int64(math.MaxInt64)
	for _, o := range all.open {
		if o.span.Kind == span.Producer {
			oldestProducer = min(oldestProducer, o.began)
		}
	}
	all.joining = slices.DeleteFunc(all.joining, func(o *operation) bool {
		if oldestProducer < o.began && readUpTo-o.Ended < maxJoinWait && all.records.Lacks(&o.Operation) {
			return false
		}
		c.emitOperation(o)
		return true
	})
}

func (c *Correlator) emitOperation(o *operation) {
	r, s := o.request, &o.span
	c.used.refund(r)
	if s.Kind == span.Consumer {
		c.operations.records.Join(&o.Operation, s)
	}
	if c.startAttrs(r, s.Sampled); !o.Describe(s, &c.builder) {
		c.lose(r, undecodable)
		return
	}
	if o.Dropped {
		c.lost[linksDropped].Add(1)
	}
	r.Ends, r.Failure, s.Links = &event.Endpoints{}, o.Failure, o.Links[:min(len(o.Links), messaging.MaxLinks)]
	r.size = c.finishAttrs(r)
	more := span.Span{TraceID: s.TraceID, ID: s.ID, Parent: s.ID, Sampled: s.Sampled, Kind: span.Internal, Name: "links",
		Start: s.Start, End: s.Start, Resource: s.Resource, TraceState: s.TraceState}
	c.end(r, r.Ended)
	// A backend keeps no more links of one span, so children hold the others.
	for links := range slices.Chunk(o.Links[min(len(o.Links), messaging.MaxLinks):], messaging.MaxLinks) {
		binary.LittleEndian.PutUint64(more.ID[:], binary.LittleEndian.Uint64(more.ID[:])*0x9e3779b97f4a7c15|1)
		child := more
		child.Links = links
		c.emit(&child)
	}
	c.recycle(r)
}

func (c *Correlator) loseOperation(key operationKey, why loss) {
	o := c.operations.open[key]
	delete(c.operations.open, key)
	c.used.refund(o.request)
	c.lose(o.request, why)
}

// cancelOperations ends those of a process that has.
func (c *Correlator) cancelOperations(e *event.Event) {
	for key, o := range c.operations.open {
		if key.pid == e.PID {
			o.Failure = "cancelled"
			c.endOperation(key, e.Time)
		}
	}
}

// expireOperations counts those as lost that began before a time.
func (c *Correlator) expireOperations(before int64, why loss) {
	for key, o := range c.operations.open {
		if o.began < before {
			c.loseOperation(key, why)
		}
	}
}
