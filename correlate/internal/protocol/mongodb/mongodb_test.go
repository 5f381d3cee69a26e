package mongodb

import (
	"testing"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/dialog/dialogtest"
)

var cases = dialogtest.Cases{
	{Name: "compressed by no codec", Steps: []dialogtest.Step{
		{Play: 'q', Message: dialog.Message{Type: compressed, Data: []byte("\xdd\x07\x00\x00\xff\xff\xff\x7f\x00" +
			"\x02\x00\x00\x00\x00\x20\x00\x00\x00" + "\x02drop\x00\x02\x00\x00\x00c\x00" + "\x02$db\x00\x02\x00\x00\x00d\x00\x00")}},
	}, Want: []dialogtest.Span{{"name": "drop c", dialog.DBNamespace: "d"}}},
}

func TestDecoder(t *testing.T) { cases.Run(t, New) }

func FuzzDecoder(f *testing.F) { cases.Fuzz(f, New) }
