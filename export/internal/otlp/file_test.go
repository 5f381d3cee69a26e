package otlp

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/unicode"

	"github.com/underspan/underspan/export/internal/otlpjson"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/traces/file"
)

func readBack(t *testing.T, data []byte) (spans []span.Span, warnings string) {
	t.Helper()
	list, err := file.Read(bytes.NewReader(data), func(s *span.Span) { spans = append(spans, *s) })
	if err != nil {
		t.Fatal(err)
	}
	return spans, strings.Join(list, "\n")
}

func randomSpan(r *rand.Rand) span.Span {
	s := span.Span{
		Sampled: true, Kind: span.Kind(1 + r.IntN(5)), Failed: r.IntN(2) == 0, Name: fmt.Sprint("é\x1b\"", r.Int()), Start: 1 + r.Int64N(1e18),
		Resource: &span.Resource{Service: fmt.Sprint("s", r.IntN(3)), Attrs: []span.Attr{span.Int("process.pid", 7)}},
		Attrs:    []span.Attr{span.Int("n", r.Int64()), span.String("s", "x"), {Key: "list", Str: "a\nb", IsList: true}},
	}
	s.End, s.Attrs = s.Start+r.Int64N(1e9), append(s.Attrs, span.Float("f", r.NormFloat64()), span.Bool("b", r.IntN(2) == 0))
	s.Events = []span.Event{{Name: s.Name, Time: s.End, Attrs: s.Attrs}}
	for _, id := range [][]byte{s.TraceID[8:], s.ID[:], s.Parent[:]} {
		binary.BigEndian.PutUint64(id, r.Uint64()|1)
	}
	s.Links = []span.Link{{TraceID: s.TraceID, ID: s.Parent, Sampled: true}}
	return s
}

func TestEveryFormOfAFileGivesTheSameSpans(t *testing.T) {
	r, squeeze := rand.New(rand.NewPCG(1, 2)), must(zstd.NewWriter(nil))
	framed := func(data, message []byte) []byte {
		return append(binary.BigEndian.AppendUint32(data, uint32(len(message))), message...)
	}
	var want []span.Span
	var lines, protos, squeezed []byte
	for range 50 {
		want = append(want, randomSpan(r))
		request := Request([]*span.Span{&want[len(want)-1]}, "v1")
		line := must(otlpjson.AppendTraces(nil, request))
		lines, protos, squeezed = append(append(lines, line...), '\n'), framed(protos, request), framed(squeezed, squeeze.EncodeAll(line, nil))
	}
	var zipped bytes.Buffer
	zipper := gzip.NewWriter(&zipped)
	must(zipper.Write(lines))
	must(0, zipper.Close())
	for name, data := range map[string][]byte{
		"lines": lines, "proto": protos, "zstd messages": squeezed, "zstd": squeeze.EncodeAll(lines, nil), "gzip": zipped.Bytes(),
		"CRLF and a BOM": append([]byte("\ufeff"), bytes.ReplaceAll(lines, []byte("\n"), []byte("\r\n\r\n"))...),
		"UTF-16":         must(unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().Bytes(lines)),
		"with metrics":   append([]byte(`{"resourceMetrics":[{}]}`+"\n"), lines...),
	} {
		if got, warnings := readBack(t, data); !reflect.DeepEqual(got, want) || warnings != "" {
			t.Errorf("%s: %d spans, %q\n%+v\n%+v", name, len(got), warnings, got[:min(len(got), 1)], want[0])
		}
	}

	for _, data := range [][]byte{lines, protos} {
		got, warnings := readBack(t, data[:len(data)-2-r.IntN(100)])
		if !reflect.DeepEqual(got, want[:49]) || !strings.Contains(warnings, " 50 was skipped: it is cut short") {
			t.Errorf("a torn file gives %d spans, and %q", len(got), warnings)
		}
	}
	got, warnings := readBack(t, append(bytes.Repeat([]byte("junk\n"), 12), lines...))
	if len(got) != 50 || !strings.HasPrefix(warnings, "line 1 was skipped: it is not OTLP") || !strings.HasSuffix(warnings, "2 more were skipped") {
		t.Errorf("bad lines give %d spans, and %q", len(got), warnings)
	}
}
