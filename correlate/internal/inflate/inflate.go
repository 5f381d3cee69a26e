// Package inflate decompresses the start of something, which is all that leaves the kernel.
package inflate

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"io"

	"github.com/klauspost/compress/zstd"
)

// Codec is a way to compress.
type Codec uint8

// The codecs. Kafka gives the first four these numbers.
const (
	Gzip Codec = iota + 1
	Snappy
	LZ4
	Zstandard
	Zlib
)

// Inflater has no memory until it is used, and then that of the codecs in use.
type Inflater struct {
	out   []byte
	in    bytes.Reader
	gzip  *gzip.Reader
	flate io.Reader
	zstd  *zstd.Decoder
}

// Inflate returns what data holds, up to limit bytes, the first error or the point where data is cut off. The
// result lasts until the next call.
func (f *Inflater) Inflate(c Codec, data []byte, limit int) []byte {
	if len(f.out) < limit {
		f.out = make([]byte, limit)
	}
	out := f.out[:0:limit]
	switch c {
	case Gzip:
		return f.gunzip(out, data)
	case Snappy:
		return unsnappy(out, data)
	case LZ4:
		return unLZ4(out, data)
	case Zstandard:
		return f.unzstd(out, data)
	case Zlib:
		return f.unzlib(out, data)
	}
	return nil
}

func (f *Inflater) gunzip(out, data []byte) []byte {
	if f.gzip == nil {
		f.gzip = new(gzip.Reader)
	}
	if f.in.Reset(data); f.gzip.Reset(&f.in) != nil {
		return nil
	}
	n, _ := io.ReadFull(f.gzip, out[:cap(out)]) // What came before an error is good.
	return out[:n]
}

func (f *Inflater) unzlib(out, data []byte) []byte {
	const header = 2
	if f.in.Reset(data[min(header, len(data)):]); f.flate == nil {
		f.flate = flate.NewReader(&f.in)
	}
	if f.flate.(flate.Resetter).Reset(&f.in, nil) != nil {
		return nil
	}
	n, _ := io.ReadFull(f.flate, out[:cap(out)]) // What came before an error is good.
	return out[:n]
}

func (f *Inflater) unzstd(out, data []byte) []byte {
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
