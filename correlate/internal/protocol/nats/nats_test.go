package nats

import (
	"testing"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/dialog/dialogtest"
)

var cases = dialogtest.Cases{
	{Name: "a request that nobody hears", Steps: []dialogtest.Step{
		{Play: 'q', Message: dialog.Message{Data: []byte("PUB asked _INBOX.1 0\r\n")}},
		{Message: dialog.Message{Type: hasHeaders, Data: []byte("HMSG _INBOX.1 1 16 16\r\nNATS/1.0 503\r\n\r\n")}},
	}, Want: []dialogtest.Span{{"name": "send asked", "error.type": "no_responders"}}},
}

func TestDecoder(t *testing.T) { cases.Run(t, New) }

func FuzzDecoder(f *testing.F) { cases.Fuzz(f, New) }
