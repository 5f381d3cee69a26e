package sdk

import (
	"testing"
	"time"

	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/internal/span"
)

func TestRecentIsTheLastMinuteWithCalls(t *testing.T) {
	var d Detector
	resource := &span.Resource{PID: 7}
	end := func(at time.Duration, s span.Span) {
		s.Resource = resource
		d.End(&s, int64(time.Hour+at))
	}
	expect := func(want report.Recent) {
		t.Helper()
		if _, byPID := d.Traffic(); byPID[7].Recent != want {
			t.Errorf("got %#v, want %#v", byPID[7].Recent, want)
		}
	}
	call := func(parent byte, carrier span.Carrier) span.Span {
		return span.Span{Kind: span.Client, Protocol: span.HTTP, Parent: span.ID{parent}, Carrier: carrier}
	}

	end(0, call(0, span.NoCarrier))
	end(0, call(1, span.TCPOption))
	end(0, span.Span{Kind: span.Client, Protocol: span.Database, Parent: span.ID{1}, Unknown: span.UnknownStatement})
	end(0, span.Span{Kind: span.Client, Protocol: span.Messaging})
	end(0, span.Span{Kind: span.Client, Protocol: span.HTTP, OwnContext: true, Carrier: span.ApplicationHeader})
	end(0, span.Span{Kind: span.Server, Protocol: span.GRPC, Unknown: span.UnknownMethod | span.UnknownStatus})
	end(40*time.Second, call(1, span.HelperHeader))
	expect(report.Recent{
		Parents: report.Parents{Calls: 4, Linked: 3}, Carriers: report.Carriers{Header: 1, TCPOption: 1, None: 1},
		Unknown: report.Unknown{Method: 1, Status: 1, Statement: 1},
	})

	end(75*time.Second, call(1, span.InsertedHeader))
	end(time.Hour, span.Span{Kind: span.Server, Protocol: span.HTTP})
	expect(report.Recent{Parents: report.Parents{Calls: 2, Linked: 2}, Carriers: report.Carriers{Header: 2}})

	end(time.Hour, call(0, span.ApplicationHeader))
	expect(report.Recent{Parents: report.Parents{Calls: 1}, Carriers: report.Carriers{OwnHeader: 1}})
}

func BenchmarkEnd(b *testing.B) {
	for _, kind := range []span.Kind{span.Server, span.Client} {
		b.Run(kind.Name(), func(b *testing.B) {
			var d Detector
			s := &span.Span{Kind: kind, Protocol: span.HTTP, Resource: &span.Resource{PID: 7}, Carrier: span.InsertedHeader}
			for b.Loop() {
				d.End(s, 1)
			}
		})
	}
}
