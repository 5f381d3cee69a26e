package probes

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/underspan/underspan/correlate"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// secret is in every value and credential that a dialogue holds.
const secret = "s3cr3t"

// described is a span by its attributes, and its "name". In a wanted one, "" stands for no such attribute.
type described map[string]string

// dialogue is a valid conversation in a protocol other than HTTP, with the spans that each end must have.
type dialogue struct {
	*conversation
	spans [2][]described
}

func newDialogue(seed uint64, small bool) *dialogue {
	d := &dialogue{conversation: newConversation(seed, small)}
	d.Named = true
	return d
}

// expect adds a span of the client's.
func (d *dialogue) expect(want described) { d.spans[client] = append(d.spans[client], want) }

// filler returns a value of any size that is made of the secret and a decoy.
func (d *dialogue) filler(decoy string) string {
	n, unit := d.size(), secret+decoy
	return strings.Repeat(unit, n/len(unit)+1)[:n]
}

// outline is what the correlator makes of a recording.
type outline struct {
	spans [2][]described
	lost  uint64
}

// correlated also checks that each call has either a span or a loss.
func (rec *recording) correlated(t *testing.T) (o outline) {
	t.Helper()
	c := correlate.New(func(uint32) *span.Resource { return &span.Resource{} }, func(s *span.Span) {
		got := described{"name": s.Name, "span": s.ID.String(), "parent": s.Parent.String()}
		for _, a := range s.Attrs {
			if got[a.Key] = a.Str; a.IsInt {
				got[a.Key] = strconv.FormatInt(a.Int, 10)
			}
		}
		for _, link := range s.Links {
			got["links"] = strings.TrimSpace(got["links"] + " " + link.ID.String())
		}
		end := client
		if s.Kind == span.Server {
			end = server
		}
		o.spans[end] = append(o.spans[end], got)
	})
	calls := 0
	for i := range rec.messages {
		if c.Handle(&rec.messages[i]); rec.messages[i].Kind == event.Call {
			calls++
		}
	}
	c.Close()
	for reason, n := range c.Losses().Requests {
		if o.lost += n; n > 0 && reason == "open_at_shutdown" {
			t.Errorf("%d calls never ended", n)
		}
	}
	if got := len(o.spans[client]) + len(o.spans[server]) + int(o.lost); got > calls {
		t.Errorf("%d calls came to %d spans and losses", calls, got)
	}
	return o
}

func (d *dialogue) check(t *testing.T, rec *recording) {
	t.Helper()
	o := rec.correlated(t)
	if rec.lost+o.lost != 0 || rec.faults != 0 {
		t.Errorf("there are %d lost requests and %d faults", rec.lost+o.lost, rec.faults)
	}
	if !bytes.Equal(rec.sent[client], rec.received[client]) {
		t.Error("the client's bytes were changed")
	}
	if strings.Contains(fmt.Sprint(o.spans), secret) {
		t.Errorf("the secret is in %q", o.spans)
	}
	for end, spans := range o.spans {
		if len(spans) != len(d.spans[end]) {
			t.Fatalf("end %d has %d spans, want %d:\n%.3000s\nwant\n%.3000s", end, len(spans), len(d.spans[end]), fmt.Sprint(spans), fmt.Sprint(d.spans[end]))
		}
		for i, got := range spans {
			for key, want := range d.spans[end][i] {
				// A server's span can ask for the client's span of some index as its parent.
				if index, err := strconv.Atoi(want); key == "parent" && err == nil {
					want = o.spans[client][index]["span"]
				}
				if got[key] != want {
					t.Fatalf("span %d of end %d has %s %q, want %q: %q", i, end, key, got[key], want, got)
				}
			}
		}
	}
}

func testDialogues(t *testing.T, generate func(*dialogue)) {
	s := needStage(t)
	for seed := range uint64(conversations) {
		d := newDialogue(seed, false)
		generate(d)
		if !t.Run(fmt.Sprint(seed), func(t *testing.T) { d.check(t, s.run(t, d.script)) }) {
			return
		}
	}
}

// fuzzDialogues checks that, whatever the bytes are, they arrive unchanged, all state is freed, and each call ends.
func fuzzDialogues(f *testing.F, generate func(*dialogue)) {
	s := needStage(f)
	for seed := range uint64(10) {
		d := newDialogue(seed, true)
		generate(d)
		d.addSeeds(f, seed)
	}
	f.Fuzz(func(t *testing.T, talk []byte, seed uint64) {
		sc := script{Unix: seed%3 == 0, Named: true, ClosesFirst: int(seed % 2), Seed: seed, Bursts: fuzzedBursts(talk, false)}
		s.run(t, sc).correlated(t)
	})
}

func TestRandomBytesYieldNoSpan(t *testing.T) {
	s := needStage(t)
	for seed := range uint64(300) {
		r := rand.New(rand.NewPCG(seed, 2))
		// Each burst of a Unix connection is tried, as it may be older than the agent.
		sc := script{Unix: seed%2 == 0, Named: true, Seed: seed}
		for i := range 12 {
			data := make([]byte, 1+r.IntN(60))
			for j := range data {
				data[j] = byte(r.Uint32())
			}
			sc.Bursts = append(sc.Bursts, burst{From: (i + int(seed/2)) % 2, Data: data, Whole: seed%5 != 0})
		}
		if rec := s.run(t, sc); len(rec.messages) > 0 {
			t.Fatalf("seed %d gave %+v", seed, rec.messages)
		}
	}
}
