package httpconv

import (
	"strconv"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/headers"
)

// RequestHead adds the chosen headers of a request's head, which may stop anywhere.
func (d *Describer) RequestHead(b *attrs.Builder, data []byte) {
	if d.RequestHeaders != nil {
		addHeaders(b, d.RequestHeaders, data)
	}
}

// ResponseHead adds the chosen headers of a response's head, which may stop anywhere. It adds none if the head has
// another status, as that of an interim response does.
func (d *Describer) ResponseHead(b *attrs.Builder, data []byte, status int) {
	line, _, _ := cutLine(skipBlankLines(data))
	_, code, _ := cut(line, ' ')
	code, _, _ = cut(trimLeft(code), ' ')
	var buffer [8]byte
	if string(code) == string(strconv.AppendInt(buffer[:0], int64(status), 10)) {
		addHeaders(b, d.ResponseHeaders, data)
	}
}

func addHeaders(b *attrs.Builder, chosen *headers.Choice, data []byte) {
	if chosen == nil {
		return
	}
	var buffer [headers.MaxFields]headers.Field
	fields := buffer[:0]
	_, data, _ = cutLine(skipBlankLines(data))
	for len(fields) < headers.MaxFields {
		line, rest, whole := cutLine(data)
		if !whole || len(line) == 0 {
			break
		}
		data = rest
		if name, value, found := cut(line, ':'); found {
			if n := chosen.Find(name); n != nil {
				fields = append(fields, headers.Field{Name: n.Text, Value: trim(value)})
			}
		}
	}
	chosen.Add(b, fields, false)
}
