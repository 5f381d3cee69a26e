package http2

import (
	"errors"

	"github.com/underspan/underspan/correlate/internal/hpack"
	"github.com/underspan/underspan/internal/event"
)

// MaxBlock is how much of a header block is decoded.
const MaxBlock = 256 << 10

var errTooLong = errors.New("http2: header block over the bound")

// direction is the header blocks that one end of a connection sends. The zero value is ready for use.
type direction struct {
	table hpack.Table
	// serial is that of the next piece, once one has been seen.
	serial uint16
	seen   bool
	// block is the start of stream's block, if unfinished is set. cut says that it was longer.
	block           []byte
	stream          uint32
	unfinished, cut bool
	// began and before are the time of the latest block and the table's position then. A program that has read
	// again since has decoded the blocks before that one, up to the position decoded.
	began           int64
	before, decoded int
}

// bytes returns the memory that d holds.
func (d *direction) bytes() int { return d.table.Bytes() + cap(d.block) }

// forget drops the table and any unfinished block.
func (d *direction) forget() {
	d.table.Forget()
	d.block, d.unfinished, d.cut = nil, false, false
}

// add takes the piece in e. If that is the last of its block, it sets f to what is known of the block,
// which may be nothing. An error says that the block was malformed or too long.
func (d *direction) add(decoder *hpack.Decoder, e *event.Event, f *hpack.Fields) error {
	piece := e.Piece
	gap := d.seen && piece.Serial != d.serial
	if gap || piece.First == d.unfinished || d.unfinished && e.Seq != d.stream {
		d.forget()
	}
	d.serial, d.seen = piece.Serial+1, true
	if piece.First {
		if e.Time != d.began {
			d.decoded = d.before
		}
		d.began, d.before = e.Time, d.table.Position()
	}
	if !piece.First && !d.unfinished {
		*f = hpack.Fields{Partial: true}
		return nil
	}

	block := e.Data[:min(len(e.Data), MaxBlock-len(d.block))]
	cut := d.cut || len(block) < len(e.Data)
	if !piece.First || !piece.Last {
		block = append(d.block, block...)
	}
	if !piece.Last {
		d.block, d.stream, d.unfinished, d.cut = block, e.Seq, true, cut
		return nil
	}
	d.block, d.unfinished, d.cut = nil, false, false

	err := decoder.Decode(&d.table, block, f)
	if cut && (err == nil || errors.Is(err, hpack.ErrTruncated)) {
		d.table.Forget()
		f.Partial = true
		return errTooLong
	}
	if err != nil {
		// These bytes may not be HPACK at all, so what they seemed to say is not to be trusted.
		*f = hpack.Fields{Partial: true}
	}
	return err
}
