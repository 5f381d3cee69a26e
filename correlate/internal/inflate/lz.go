package inflate

import (
	"bytes"
	"encoding/binary"

	"github.com/underspan/underspan/correlate/internal/dialog"
)

// The libraries for Snappy and LZ4 decode a block whole or not at all, and of a large batch only the start leaves
// the kernel. These functions append to out until its capacity or the data runs out, or the data makes no sense.

// literal appends what there is of the next n bytes, and reports whether that was all of them.
func literal(out []byte, r *dialog.Reader, n int) ([]byte, bool) {
	some := r.Bytes(min(n, len(r.Data), cap(out)-len(out)))
	return append(out, some...), len(some) == n && !r.Short
}

// repeat appends n bytes from distance back, and reports whether it could.
func repeat(out []byte, distance, n int) ([]byte, bool) {
	if distance <= 0 || distance > len(out) {
		return out, false
	}
	from, end := len(out)-distance, len(out)+n
	for stop := min(end, cap(out)); len(out) < stop; {
		out = append(out, out[from:min(len(out), from+stop-len(out))]...)
	}
	return out, len(out) == end
}

func littleEndian(r *dialog.Reader, size int) int {
	var word [8]byte
	copy(word[:], r.Bytes(size))
	return int(binary.LittleEndian.Uint64(word[:]))
}

// cut returns what there is of the next n bytes.
func cut(r *dialog.Reader, n int) dialog.Reader {
	return dialog.Reader{Data: r.Bytes(min(n, len(r.Data)))}
}

// unsnappy takes one block, or the series of them that Java's clients write.
func unsnappy(out, data []byte) []byte {
	r, ok := dialog.Reader{Data: data}, true
	if !bytes.HasPrefix(data, []byte("\x82SNAPPY\x00")) {
		out, _ = snappyBlock(out, r)
		return out
	}
	for r.Bytes(16); ok && len(r.Data) > 0; {
		out, ok = snappyBlock(out, cut(&r, int(r.Int32())))
	}
	return out
}

func snappyBlock(out []byte, r dialog.Reader) (_ []byte, ok bool) {
	r.Uvarint()
	for ok = true; ok && len(r.Data) > 0; {
		tag := int(r.Byte())
		switch n := tag >> 2; tag & 3 {
		case 0:
			if n >= 60 {
				n = littleEndian(&r, n-59)
			}
			out, ok = literal(out, &r, n+1)
		case 1:
			distance := n>>3<<8 | int(r.Byte())
			if ok = !r.Short; ok {
				out, ok = repeat(out, distance, 4+n&7)
			}
		default:
			out, ok = repeat(out, littleEndian(&r, 2+2*(tag&1)), n+1)
		}
	}
	return out, ok
}

// unLZ4 takes a frame.
func unLZ4(out, data []byte) []byte {
	const magic, blockChecksums, contentSize, stored = 0x184d2204, 0x10, 0x08, 1 << 31
	r := dialog.Reader{Data: data}
	if littleEndian(&r, 4) != magic {
		return nil
	}
	flags := r.Byte()
	if r.Bytes(2); flags&contentSize != 0 {
		r.Bytes(8)
	}
	for ok := true; ok; {
		switch size := littleEndian(&r, 4); {
		case size == 0:
			return out
		case size&stored != 0:
			out, ok = literal(out, &r, size-stored)
		default:
			out, ok = lz4Block(out, cut(&r, size))
		}
		if flags&blockChecksums != 0 {
			r.Bytes(4)
		}
	}
	return out
}

func lz4Block(out []byte, r dialog.Reader) (_ []byte, ok bool) {
	length := func(n int) int {
		for more := n == 15; more; {
			b := r.Byte()
			n, more = n+int(b), b == 255
		}
		return n
	}
	for {
		token := int(r.Byte())
		if out, ok = literal(out, &r, length(token>>4)); !ok || len(r.Data) == 0 {
			return out, ok
		}
		distance := littleEndian(&r, 2)
		if out, ok = repeat(out, distance, 4+length(token&15)); !ok {
			return out, false
		}
	}
}
