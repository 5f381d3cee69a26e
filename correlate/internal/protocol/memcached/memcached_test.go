package memcached

import (
	"testing"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/dialog/dialogtest"
)

var cases = dialogtest.Cases{
	{Name: "a quiet command and an error", Steps: []dialogtest.Step{
		{Play: 'q', Message: dialog.Message{Type: isQuiet, Data: []byte("mg ")}},
		{Play: 'q', Message: dialog.Message{Data: []byte("made-up ")}},
		{Message: dialog.Message{Data: []byte("ERROR\r\n")}},
	}, Want: []dialogtest.Span{{"name": "mg", "error.type": ""}, {"name": system, "error.type": "ERROR"}}},
}

func TestDecoder(t *testing.T) { cases.Run(t, New) }

func FuzzDecoder(f *testing.F) { cases.Fuzz(f, New) }
