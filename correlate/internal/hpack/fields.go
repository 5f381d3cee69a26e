// Package hpack decodes HPACK (RFC 7541) for an observer, who may have missed any part of a connection.
//
// An index counts from the newest entry of the dynamic table. So whatever was missed, the entries seen
// since are at their right indexes, and forgetting old ones is always safe: a field that refers to an
// entry which is not held is unknown.
package hpack

import (
	xhpack "golang.org/x/net/http2/hpack"

	"github.com/underspan/underspan/correlate/internal/headers"
)

// Name is a field name that spans use. No value of any other field is kept, unless the user has chosen it.
type Name uint8

// The names.
const (
	Method Name = iota
	Scheme
	Authority
	Path
	Status
	Host
	UserAgent
	ContentType
	GRPCStatus
	Forwarded
	ForwardedFor
	ForwardedHost
	ForwardedProto
	ConnectVersion
	// other is any other name, and unseen is one that was in an entry which is not held.
	other
	unseen
)

var spellings = [other]string{
	Method: ":method", Scheme: ":scheme", Authority: ":authority", Path: ":path", Status: ":status", Host: "host",
	UserAgent: "user-agent", ContentType: "content-type", GRPCStatus: "grpc-status", Forwarded: "forwarded",
	ForwardedFor: "x-forwarded-for", ForwardedHost: "x-forwarded-host", ForwardedProto: "x-forwarded-proto",
	ConnectVersion: "connect-protocol-version",
}

func nameOf(text []byte) Name {
	for name, spelling := range spellings {
		if string(text) == spelling {
			return Name(name)
		}
	}
	return other
}

// MaxValue is the most bytes that are kept of a value.
const MaxValue = 16 << 10

// Fields is what a header block says.
type Fields struct {
	// Values has the first value of each name that is not empty, or nil. They may be kept, but not changed.
	Values [other][]byte
	// Chosen has the fields that the user has chosen, in order. They too may be kept.
	Chosen []headers.Field
	// Partial is set if the block may have had fields that are unknown.
	Partial bool
	// missing has the Positions of the entries that some of those are.
	missing []int
}

// miss notes the entry of a field if its name is unknown.
func (f *Fields) miss(e *entry, position int) {
	const maxMissing = 32
	if e.name == unseen && len(f.missing) < maxMissing {
		f.missing = append(f.missing, position)
	}
}

func (f *Fields) add(e entry, chosen bool) {
	if chosen && len(f.Chosen) < headers.MaxFields {
		f.Chosen = append(f.Chosen, headers.Field{Name: e.spelling, Value: e.value})
	}
	if e.name == unseen {
		f.Partial = true
	} else if e.name != other && f.Values[e.name] == nil {
		f.Values[e.name] = e.value
	}
}

// static is the static table, from index 1.
var static = func() (entries [61]entry) {
	decoder := xhpack.NewDecoder(0, nil)
	for i := range entries {
		fields, err := decoder.DecodeFull([]byte{indexed | byte(i+1)})
		if err != nil {
			panic(err)
		}
		name, value := []byte(fields[0].Name), []byte(fields[0].Value)
		entries[i] = entry{name: nameOf(name), nameLen: uint16(len(name)), spelling: fields[0].Name}
		entries[i].setValue(value, true)
	}
	return entries
}()
