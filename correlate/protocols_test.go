package correlate

import (
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

func TestEachFramerHasTheDecoderOfItsName(t *testing.T) {
	headers, _ := filepath.Glob("../bpf/protocols/*.h")
	line, c, framers := regexp.MustCompile(`(?m)^REGISTER_FRAMER\((\d+), (\w+)`), newRig(t), 0
	for _, header := range headers {
		text, err := os.ReadFile(header)
		if err != nil {
			t.Fatal(err)
		}
		for _, found := range line.FindAllStringSubmatch(string(text), -1) {
			framers++
			number, _ := strconv.ParseUint(found[1], 10, 8)
			p := c.protocols.framed[number]
			if p == nil || !strings.Contains(runtime.FuncForPC(reflect.ValueOf(p.New).Pointer()).Name(), "/protocol/"+found[2]+".") {
				t.Errorf("internal/protocol/%s is not registered with Framer %d; run make generate", found[2], number)
			}
		}
	}
	if builtin := 2; framers+builtin != len(registered) {
		t.Errorf("there are %d framers, and %d protocols with HTTP/1 and HTTP/2", framers, len(registered))
	}
}

func TestFaultsOfProtocolsAreReportedFromTheStart(t *testing.T) {
	faults := newRig(t).Losses().Faults
	for _, name := range []string{"header_block_undecodable", "header_table_dropped", "response_head_dropped", "session_dropped"} {
		if _, reported := faults[name]; !reported {
			t.Errorf("%s is not among %v", name, faults)
		}
	}
}

func TestACallWithNoDecoderIsUndecodable(t *testing.T) {
	r := newRig(t)
	r.send(event.Event{Kind: event.Call, Role: span.Client, Message: event.Message{Protocol: 200, First: true}})
	r.settled(map[string]uint64{"undecodable": 1})
}
