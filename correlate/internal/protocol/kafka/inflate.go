package kafka

import (
	"bytes"
	"compress/gzip"
	"io"

	"github.com/klauspost/compress/zstd"
)

// codec is a batch's compression.
type codec uint8

const (
	gzipped codec = iota + 1
	snappy
	lz4
	zstandard
)

// inflater has no memory until a compressed batch comes, and then that of the codecs in use.
type inflater struct {
	out  []byte
	in   bytes.Reader
	gzip *gzip.Reader
	zstd *zstd.Decoder
}

// inflate returns what data holds, up to limit bytes, the first error or the point where data is cut off. The
// result lasts until the next call.
func (f *inflater) inflate(c codec, data []byte, limit int) []byte {
	if f.out == nil {
		f.out = make([]byte, maxInflated)
	}
	out := f.out[:0:limit]
	switch c {
	case gzipped:
		return f.gunzip(out, data)
	case snappy:
		return unsnappy(out, data)
	case lz4:
		return unLZ4(out, data)
	case zstandard:
		return f.unzstd(out, data)
	}
	return nil
}

func (f *inflater) gunzip(out, data []byte) []byte {
	if f.gzip == nil {
		f.gzip = new(gzip.Reader)
	}
	if f.in.Reset(data); f.gzip.Reset(&f.in) != nil {
		return nil
	}
	n, _ := io.ReadFull(f.gzip, out[:cap(out)]) // What came before an error is good.
	return out[:n]
}

func (f *inflater) unzstd(out, data []byte) []byte {
	if f.zstd == nil {
		// DecodeAll uses its output as the window, so no size that a frame declares is allocated.
		d, err := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecodeAllCapLimit(true), zstd.IgnoreChecksum(true))
		if err != nil {
			return nil
		}
		f.zstd = d
	}
	got, _ := f.zstd.DecodeAll(data, out) // What came before an error is good.
	return got[:min(len(got), cap(out))]
}
