package amqp

import (
	"testing"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/dialog/dialogtest"
)

var cases = dialogtest.Cases{
	{Name: "one answer for two messages", Steps: []dialogtest.Step{
		{Play: 'n', Message: dialog.Message{Key: 1, Detail: confirm}},
		{Play: 'n', Message: dialog.Message{Key: 1, Detail: publish, Data: []byte("\x00\x00\x01x\x01k")}},
		{Play: 'q', Message: dialog.Message{Key: 1}},
		{Play: 'q', Message: dialog.Message{Key: 1}},
		{Message: dialog.Message{Key: 1, Detail: nack, Data: []byte("\x00\x00\x00\x00\x00\x00\x00\x02\x01")}},
	}, Want: []dialogtest.Span{{"name": "send x:k", "error.type": "NACK"}, {"name": "send x:k", "error.type": "NACK"}}},
}

func TestDecoder(t *testing.T) { cases.Run(t, New) }

func FuzzDecoder(f *testing.F) { cases.Fuzz(f, New) }
