package fastcgi

import (
	"encoding/binary"
	"strings"
	"testing"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/dialog/dialogtest"
	"github.com/underspan/underspan/internal/span"
)

// request takes names and values in turn.
func request(words ...string) dialogtest.Step {
	s := dialogtest.Step{Play: 'q'}
	for ; len(words) > 0; words = words[2:] {
		s.Data = binary.BigEndian.AppendUint32(append(s.Data, byte(len(words[0]))), 1<<31|uint32(len(words[1])))
		s.Data = append(s.Data, words[0]+words[1]...)
	}
	return s
}

func output(text string) dialogtest.Step {
	return dialogtest.Step{Message: dialog.Message{Type: 6, Data: []byte(text)}}
}

func end(status byte) dialogtest.Step {
	return dialogtest.Step{Message: dialog.Message{Type: endRequest, Data: []byte{0, 0, 0, 0, status, 0, 0, 0}}}
}

var get = request("REQUEST_METHOD", "GET", "REQUEST_URI", "/a", "HTTP_HOST", "shop", "HTTP_USER_AGENT", "curl", "HTTPS", "on", "REMOTE_ADDR", "192.0.2.9")

func TestRequests(t *testing.T) {
	s := dialogtest.New(t, New, span.Server)
	s.Play(get, end(0), request("REQUEST_METHOD", "POST", "SCRIPT_NAME", "/i.php", "PATH_INFO", "/b", "HTTP_X", "y\nUser-Agent: forged"), end(2))
	s.Expect(
		dialogtest.Span{
			attrs.Method: "GET", attrs.URLPath: "/a", attrs.URLScheme: "https", attrs.UserAgent: "curl", attrs.ClientAddress: "192.0.2.9",
			attrs.ServerAddress: "shop", "network.protocol.name": "fastcgi", attrs.ProtocolVersion: "", attrs.StatusCode: "",
		},
		dialogtest.Span{attrs.URLPath: "/i.php/b", attrs.URLScheme: "http", attrs.UserAgent: "", attrs.ClientAddress: "", attrs.ErrorType: "OVERLOADED"},
	)
	if s.Play(request("QUERY_STRING", "")); s.Undecodable != 1 {
		t.Errorf("a request with no method gave %v", s.Open)
	}
}

func TestStatusWhereverTheOutputIsCut(t *testing.T) {
	for text, want := range map[string]string{
		"Content-Type: a\r\n\r\nStatus: 500\r\n":          "200",
		"Location: /b\r\nstatus: 301 Moved\r\n\r\n":       "301",
		"Location: /b\n\n":                                "302",
		"Status: soon\r\n\r\n":                            "",
		"X: " + strings.Repeat("y", 40) + "\r\nStatus: 4": "",
	} {
		for cut := range len(text) {
			s := dialogtest.New(t, New, span.Client)
			s.Play(get, output(text[:cut]), output(text[cut:]), end(0))
			s.Expect(dialogtest.Span{attrs.StatusCode: want})
		}
	}
}

func FuzzDecoder(f *testing.F) {
	dialogtest.Fuzz(f, New, []dialogtest.Step{get, output("Status: 4"), output("04\r\n\r\n"), end(0)})
}
