package dns

import (
	"testing"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/dialog/dialogtest"
)

var cases = dialogtest.Cases{
	{Name: "asked again", Steps: []dialogtest.Step{
		{Play: 'q', Message: dialog.Message{Key: 1, Data: []byte("\x00\x01\x01\x00\x00\x01\x00\x00\x00\x00\x00\x00\x01a\x01b\x00\x00\x21")}},
		{Play: 'q', Message: dialog.Message{Key: 1, Data: []byte("\x00\x01\x01\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00\x02")}},
		{Message: dialog.Message{Key: 1, Data: []byte("\x00\x01\x81\x82\x00\x01\x00\x00\x00\x00\x00\x00")}},
	}, Want: []dialogtest.Span{{"name": "DNS a.b", keyType: "SRV", "error.type": timeout}, {"name": "DNS .", "error.type": "SERVFAIL"}}},
}

func TestDecoder(t *testing.T) { cases.Run(t, New) }

func FuzzDecoder(f *testing.F) { cases.Fuzz(f, New) }
