package thrift

import (
	"bytes"
	"compress/zlib"
	"io"
	"strconv"

	"github.com/underspan/underspan/correlate/internal/dialog"
)

// The kinds of message. The first is the framer's, for one that THeader has compressed.
const (
	kindTransformed = iota
	kindCall
	kindReply
	kindException
	kindOneWay
)

const (
	statusOK      = "OK"
	unknownMethod = "UNKNOWN_METHOD"
	maxName       = 255
	// maxInflated is as much as the framer keeps of an exception that is not compressed.
	maxInflated = 4096
)

// applicationErrors name the types of TApplicationException.
var applicationErrors = [...]string{
	"UNKNOWN", unknownMethod, "INVALID_MESSAGE_TYPE", "WRONG_METHOD_NAME", "BAD_SEQUENCE_ID", "MISSING_RESULT", "INTERNAL_ERROR",
	"PROTOCOL_ERROR", "INVALID_TRANSFORM", "INVALID_PROTOCOL", "UNSUPPORTED_CLIENT_TYPE",
}

// header is the start of a message. Its cursor is at the body.
type header struct {
	kind uint8
	name []byte
	cursor
}

// cursor reads either protocol.
type cursor struct {
	dialog.Reader
	compact bool
	// id is that of the last field.
	id int16
}

// inflater has its memory only once a compressed message has come.
type inflater struct {
	in  bytes.Reader
	z   io.Reader
	out []byte
}

// inflate returns the start of what data holds, as far as that can be read.
func (f *inflater) inflate(data []byte) []byte {
	var err error
	if f.in.Reset(data); f.z != nil {
		err = f.z.(zlib.Resetter).Reset(&f.in, nil)
	} else if f.z, err = zlib.NewReader(&f.in); err == nil {
		f.out = make([]byte, maxInflated)
	}
	if err != nil {
		return nil
	}
	n, _ := io.ReadFull(f.z, f.out) // Only the start of the message was kept.
	return f.out[:n]
}

func (d *decoder) header(m *dialog.Message) (h header, ok bool) {
	if h.Data = m.Data; m.Type == kindTransformed {
		h.Data = d.inflate(m.Data)
	}
	switch marker := uint16(h.Int16()); {
	case marker == 0x8001:
		h.kind = uint8(h.Int16())
		h.name = h.string()
		h.Int32()
	case marker&0xff1f == 0x8201:
		h.compact, h.kind = true, uint8(marker)>>5
		h.Uvarint()
		h.name = h.string()
	default:
		return header{}, false
	}
	if h.Short || len(h.name) > maxName {
		return header{}, false
	}
	return h, true
}

func (c *cursor) string() []byte {
	if c.compact {
		return c.Bytes(int(c.Uvarint()))
	}
	return c.Bytes(int(c.Int32()))
}

// The types of field that matter here.
const (
	stop = iota
	stringField
	int32Field
	otherField
)

// field reads the header of a field, and returns its type.
func (c *cursor) field() int {
	code, stringCode, int32Code := c.Byte(), byte(11), byte(8)
	switch {
	case code == 0:
		return stop
	case !c.compact:
		c.id = c.Int16()
	case code>>4 == 0:
		c.id = int16(c.Varint())
	default:
		c.id += int16(code >> 4)
	}
	if c.compact {
		code, stringCode, int32Code = code&15, 8, 5
	}
	switch code {
	case stringCode:
		return stringField
	case int32Code:
		return int32Field
	}
	return otherField
}

// status returns the rpc.status_code of a reply, or nothing if the data does not show it.
func (h header) status() string {
	switch h.kind {
	case kindException:
		return h.applicationError()
	case kindReply:
		// A result has one field at most: 0 is the return value, and any other an exception that the method declares.
		kind := h.field()
		if h.Short {
			return ""
		}
		if kind == stop || h.id == 0 {
			return statusOK
		}
		return "EXCEPTION_" + strconv.Itoa(int(h.id))
	}
	return ""
}

func (c *cursor) applicationError() string {
	kind, code := c.field(), int64(0)
	if kind == stringField {
		c.string()
		kind = c.field()
	}
	switch {
	case kind == stop:
	case kind != int32Field || c.id != 2:
		return ""
	case c.compact:
		code = c.Varint()
	default:
		code = int64(c.Int32())
	}
	if c.Short {
		return ""
	}
	if code < 0 || code >= int64(len(applicationErrors)) {
		return strconv.FormatInt(code, 10)
	}
	return applicationErrors[code]
}
