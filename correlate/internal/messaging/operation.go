package messaging

import (
	"cmp"
	"encoding/binary"
	"regexp"
	"slices"
	"strconv"
	"unsafe"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/internal/span"
)

// The kinds of item and the size of its head, as in bpf/request/operations.h.
const (
	itemRecords = iota + 1
	itemParent
	itemLink
	itemError

	itemHead = 32
)

const (
	// maxRuns bounds the runs of records in one operation, and maxProducers its links.
	maxRuns      = 1024
	maxProducers = 32 * MaxLinks
)

var (
	systems = [...]string{1: Kafka, 2: RabbitMQ, 3: NATS}
	// errorType is the name of a class or a code. Anything else may be the text of an error.
	errorType = regexp.MustCompile(`^[A-Za-z_][\w.$]{0,127}$`)
)

// run is records that follow each other in a partition, or just so many messages. What is not known is -1.
type run struct {
	destination string
	partition   int32
	offset      int64
	count       int64
	// first and last are the milliseconds of the timestamps of its first record and of its last.
	first, last int64
}

// Operation is what a runtime has told of the making of messages, or of the work on them. The zero value has been told nothing.
type Operation struct {
	// Failure is its error.type, if it has failed.
	Failure string
	// Links are to the producers of its messages, and Dropped says that there was no room for some.
	Links   []span.Link
	Dropped bool

	system string
	runs   []run
	// named counts the messages that have named their producer in a header.
	named int64
	// made is when the oldest of its messages was, in nanoseconds, if its producer has been found.
	made int64
}

// Take reads the items of an event, which may hold anything. hasParent says that the first has been made the span's parent.
func (o *Operation) Take(items []byte, hasParent bool) {
	le := binary.LittleEndian
	for len(items) >= itemHead {
		head, size := items[:itemHead], itemHead+int(le.Uint16(items[2:]))
		if size > len(items) {
			return
		}
		text := items[itemHead:size]
		switch items = items[size:]; head[0] {
		case itemRecords:
			first := int64(le.Uint64(head[16:]))
			o.addRun(head[1], run{
				string(text[:min(len(text), maxDestination)]), int32(le.Uint32(head[4:])), int64(le.Uint64(head[8:])),
				int64(le.Uint32(head[24:])), first, first + int64(le.Uint32(head[28:])),
			})
		case itemParent, itemLink:
			if link, ok := ParseTraceparent(text); ok {
				if o.named++; !hasParent {
					o.link(link)
				}
			}
		case itemError:
			if o.Failure = attrs.Other; errorType.Match(text) {
				o.Failure = string(text)
			}
		}
	}
}

func (o *Operation) addRun(system byte, r run) {
	if int(system) < len(systems) {
		o.system = cmp.Or(o.system, systems[system])
	}
	// A producer first says what it is about to send, and then where that has gone.
	if r.partition >= 0 {
		o.runs = slices.DeleteFunc(o.runs, func(earlier run) bool { return earlier.partition < 0 })
	}
	if len(o.runs) == maxRuns {
		o.Dropped = true
		return
	}
	o.runs = append(o.runs, r)
}

func (o *Operation) link(to span.Link) {
	switch {
	case len(o.Links) > 0 && o.Links[len(o.Links)-1] == to: // The messages of one batch.
	case len(o.Links) == maxProducers:
		o.Dropped = true
	default:
		o.Links = append(o.Links, to)
	}
}

// Size returns about how many bytes it holds.
func (o *Operation) Size() int {
	return len(o.runs)*(int(unsafe.Sizeof(run{}))+maxDestination/4) + len(o.Links)*int(unsafe.Sizeof(span.Link{}))
}

func (o *Operation) messages() (n int64) {
	for _, r := range o.runs {
		n += r.count
	}
	return n
}

// Describe names a span that has its Kind and its Start, and adds its attributes. It returns false if nothing says what it is.
func (o *Operation) Describe(s *span.Span, b *attrs.Builder) bool {
	if o.system == "" || len(o.runs) == 0 {
		return false
	}
	all, made := o.runs[0], o.made
	for _, r := range o.runs {
		if r.destination != all.destination {
			all.destination, all.partition = "", -1
		} else if r.partition != all.partition {
			all.partition = -1
		}
		if o.made == 0 && r.first > 0 && r.first <= s.Start/1e6 {
			made = min(cmp.Or(made, s.Start), r.first*1e6)
		}
	}
	operation := Create
	if s.Kind == span.Consumer {
		operation = Process
	}
	Describe(s, b, o.system, operation, []byte(all.destination))
	if all.partition >= 0 {
		b.Const(KeyPartition, strconv.Itoa(int(all.partition)))
	}
	if n := o.messages(); n != 1 {
		b.Add(span.Int(KeyCount, n))
	} else if all.offset >= 0 {
		for _, a := range AddOffset(nil, all.offset) {
			b.Add(a)
		}
	}
	if s.Kind == span.Consumer && made != 0 {
		b.Add(Age(s.Start - made))
	}
	// Both a header and a record's place may have named a producer.
	seen := map[span.Link]bool{}
	o.Links = slices.DeleteFunc(o.Links, func(l span.Link) bool {
		again := seen[l]
		seen[l] = true
		return again
	})
	return true
}
