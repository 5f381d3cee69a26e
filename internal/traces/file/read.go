// Package file reads the files of spans that the file exporter and the Collector's file exporter write.
package file

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/zstd"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/underspan/underspan/internal/span"
)

const (
	// maxBatch is the size of the largest line or message that is read.
	maxBatch    = 64 << 20
	maxWarnings = 10
)

var (
	gzipMagic = []byte{0x1f, 0x8b}
	zstdMagic = []byte{0x28, 0xb5, 0x2f, 0xfd}

	errTooLong = fmt.Errorf("it is longer than %d MiB", maxBatch>>20)
	errTorn    = errors.New("it is cut short, as when its writer has not finished")
)

type reader struct {
	converter
	zstd     *zstd.Decoder
	warnings []string
	skipped  int
}

// Read hands over every span, which found may keep. What cannot be read is skipped, and has a warning.
func Read(file io.Reader, found func(*span.Span)) (warnings []string, err error) {
	r := reader{converter: converter{found: found, resources: map[string]*span.Resource{}}}
	if r.zstd, err = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(2*maxBatch)); err != nil {
		return nil, err
	}
	defer r.zstd.Close()
	in, err := r.unpack(bufio.NewReader(file))
	if err != nil {
		return nil, err
	}
	// A length below maxBatch starts with a byte that no text does. UTF-16 has a BOM.
	if head, _ := in.Peek(1); len(head) == 1 && head[0] <= maxBatch>>24 {
		r.messages(in)
	} else {
		r.text(bufio.NewReader(transform.NewReader(in, unicode.BOMOverride(unicode.UTF8.NewDecoder()))))
	}
	if r.skipped > maxWarnings {
		r.warnings = append(r.warnings, fmt.Sprintf("%d more were skipped", r.skipped-maxWarnings))
	}
	if r.invalid > 0 {
		r.warnings = append(r.warnings, fmt.Sprintf("spans skipped for lack of a valid ID or time: %d", r.invalid))
	}
	return r.warnings, nil
}

// unpack undoes the compression of a whole file.
func (r *reader) unpack(in *bufio.Reader) (*bufio.Reader, error) {
	head, err := in.Peek(len(zstdMagic))
	switch {
	case bytes.HasPrefix(head, gzipMagic):
		plain, err := gzip.NewReader(in)
		return bufio.NewReader(plain), err
	case bytes.HasPrefix(head, zstdMagic):
		return bufio.NewReader(r.zstd), r.zstd.Reset(in)
	case errors.Is(err, io.EOF):
		return in, nil
	}
	return in, err
}

func (r *reader) skip(what string, number int, why error) {
	if r.skipped++; r.skipped <= maxWarnings {
		r.warnings = append(r.warnings, fmt.Sprintf("%s %d was skipped: %v", what, number, why))
	}
}

// text reads a batch from each line or, if the first has only a brace, one that is spread over all of them.
func (r *reader) text(in *bufio.Reader) {
	if head, _ := in.Peek(2); string(head) == "{\n" || string(head) == "{\r" {
		whole, err := io.ReadAll(io.LimitReader(in, maxBatch+1))
		if err == nil {
			err = r.batch(whole, true)
		}
		if err != nil {
			r.skip("the JSON that starts on line", 1, err)
		}
		return
	}
	var line []byte
	for number := 1; ; {
		part, err := in.ReadSlice('\n')
		if len(line) <= maxBatch {
			line = append(line, part...)
		}
		if errors.Is(err, bufio.ErrBufferFull) {
			continue
		}
		var fault error
		if line = bytes.TrimSpace(line); len(line) > 0 {
			fault = r.batch(line, true)
		}
		switch {
		case err != nil && !errors.Is(err, io.EOF):
			r.skip("everything from line", number, err)
		case fault != nil && err != nil && line[0] == '{' && len(line) <= maxBatch && !json.Valid(line):
			r.skip("line", number, errTorn)
		case fault != nil:
			r.skip("line", number, fault)
		}
		if err != nil {
			return
		}
		line, number = line[:0], number+1
	}
}

// messages reads what the Collector writes with `format: proto` or with `compression`: batches after their lengths.
func (r *reader) messages(in io.Reader) {
	for number := 1; ; number++ {
		var size uint32
		err := binary.Read(in, binary.BigEndian, &size)
		if errors.Is(err, io.EOF) {
			return
		}
		var message bytes.Buffer
		if size > maxBatch {
			r.skip("everything from message", number, errTooLong)
			return
		} else if err == nil {
			_, err = io.CopyN(&message, in, int64(size))
		}
		if err != nil {
			r.skip("message", number, errTorn)
			return
		}
		data := message.Bytes()
		if bytes.HasPrefix(data, zstdMagic) {
			data, err = r.zstd.DecodeAll(data, nil)
		}
		if err == nil {
			err = r.batch(data, bytes.HasPrefix(data, []byte("{")))
		}
		if err != nil {
			r.skip("message", number, err)
		}
	}
}

// batch passes over the metrics and logs that the Collector may put in the same JSON file.
func (r *reader) batch(data []byte, isJSON bool) error {
	if len(data) > maxBatch {
		return errTooLong
	}
	unmarshal := proto.Unmarshal
	if isJSON {
		unmarshal = protojson.UnmarshalOptions{DiscardUnknown: true}.Unmarshal
	}
	var traces tracepb.TracesData
	if err := unmarshal(data, &traces); err != nil {
		return fmt.Errorf("it is not OTLP (%.120s)", err.Error())
	}
	r.convert(&traces, isJSON)
	return nil
}
