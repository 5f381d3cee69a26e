package traces

import (
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/underspan/underspan/internal/span"
)

// The number of traces that a search returns unless told otherwise, and at most.
const (
	DefaultLimit = 100
	MaxLimit     = 1000
)

// MinIDDigits is how much of a trace's ID a search needs. Fewer digits, such as a status, would match some by chance.
const MinIDDigits = 6

// Query finds the traces in which one span meets every condition. A zero field sets none.
type Query struct {
	// Service is as Means takes it.
	Service string
	// Route is a span's name, with or without its first word, which is the method.
	Route string
	// Text is part of the span's name, of an event's, of an attribute of either written as KEY=VALUE, or the start of the
	// trace's ID, in any case.
	Text string
	// Work after a response has no duration for Min and Slowest, unless Route names it or it is a request of Service.
	Min, Max time.Duration
	Failed   bool
	// Slowest puts the slowest first, and not the newest.
	Slowest bool
	Limit   int
	// After and Until are cursors of earlier Results. They ask for the traces whose last span came between the two.
	After, Until uint64
}

// Means reports whether what was asked for is this service. NAME stands for those of all namespaces, NAMESPACE/NAME
// for that of one, and /NAME for the one without any.
func Means(asked, namespace, name string) bool {
	return asked == name || strings.HasSuffix(asked, name) && asked == namespace+"/"+name
}

// Values returns the parameters that ParseQuery reads.
func (q Query) Values() url.Values {
	v := url.Values{}
	set := func(name string, wanted bool, value any) {
		if wanted {
			v.Set(name, fmt.Sprint(value))
		}
	}
	set("service", q.Service != "", q.Service)
	set("route", q.Route != "", q.Route)
	set("text", q.Text != "", q.Text)
	set("min", q.Min != 0, q.Min)
	set("max", q.Max != 0, q.Max)
	set("error", q.Failed, true)
	set("sort", q.Slowest, "slowest")
	set("limit", q.Limit != 0, q.Limit)
	set("after", q.After != 0, q.After)
	set("until", q.Until != 0, q.Until)
	return v
}

// ParseQuery passes over empty parameters. An error names the one that is wrong.
func ParseQuery(v url.Values) (q Query, err error) {
	for _, name := range slices.Sorted(maps.Keys(v)) {
		if value := v.Get(name); value != "" {
			if err := q.set(name, value); err != nil {
				return q, fmt.Errorf("%s: %q %w", name, value, err)
			}
		}
	}
	if q.Max != 0 && q.Min > q.Max {
		return q, fmt.Errorf("min is %s, which is above max, %s", q.Min, q.Max)
	}
	return q, nil
}

func (q *Query) set(name, value string) (err error) {
	expect := func(ok bool, what string) error {
		if !ok {
			return errors.New("is not " + what)
		}
		return nil
	}
	switch name {
	case "service":
		q.Service = value
	case "route":
		q.Route = value
	case "text":
		q.Text = value
	case "min":
		q.Min, err = ParseDuration(value)
	case "max":
		q.Max, err = ParseDuration(value)
	case "error":
		q.Failed, err = strconv.ParseBool(value)
		return expect(err == nil, "true or false")
	case "sort":
		q.Slowest = value == "slowest"
		return expect(q.Slowest || value == "newest", "newest or slowest")
	case "limit":
		q.Limit, err = strconv.Atoi(value)
		return expect(err == nil && q.Limit > 0 && q.Limit <= MaxLimit, fmt.Sprint("a number from 1 to ", MaxLimit))
	case "after":
		q.After, err = strconv.ParseUint(value, 10, 64)
		return expect(err == nil, "a cursor")
	case "until":
		q.Until, err = strconv.ParseUint(value, 10, 64)
		return expect(err == nil, "a cursor")
	default:
		return errors.New("is for no known parameter; use service, route, text, min, max, error, sort, limit, after or until")
	}
	return err
}

// ParseDuration refuses a negative one. Its error continues a sentence that starts with the value.
func ParseDuration(value string) (time.Duration, error) {
	d, err := time.ParseDuration(strings.ReplaceAll(value, " ", ""))
	if err != nil || d < 0 {
		return 0, errors.New("is not a duration; give a number and a unit, such as 250ms or 1.5s")
	}
	return d, nil
}

// ParseTraceID takes 32 hexadecimal digits, or the 16 of a 64-bit ID.
func ParseTraceID(text string) (id span.TraceID, err error) {
	raw, err := hex.DecodeString(text)
	if err != nil || len(raw) != len(id) && len(raw) != len(id)/2 {
		return id, fmt.Errorf("%q is not a trace ID, which has 32 hexadecimal digits", text)
	}
	copy(id[len(id)-len(raw):], raw)
	return id, nil
}
