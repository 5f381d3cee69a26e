package mqtt

import (
	"testing"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/dialog/dialogtest"
)

var cases = dialogtest.Cases{
	{Name: "an alias and a refusal", Steps: []dialogtest.Step{
		{Play: 'q', Message: dialog.Message{Type: 0x30, Data: []byte("\x00\x01t\x23\x00\x07")}},
		{Play: 'q', Message: dialog.Message{Key: 5, Type: 0x32, Data: []byte("\x00\x00\x23\x00\x07")}},
		{Message: dialog.Message{Key: 5, Detail: 0x87}},
	}, Want: []dialogtest.Span{{"name": "send t", keyQoS: "0"}, {"name": "send t", "error.type": "NOT_AUTHORIZED"}}},
}

func TestDecoder(t *testing.T) { cases.Run(t, New) }

func FuzzDecoder(f *testing.F) { cases.Fuzz(f, New) }
