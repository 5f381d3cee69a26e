package mysql

import (
	"bytes"
	"encoding/binary"
	"strconv"

	"github.com/underspan/underspan/correlate/internal/sql"
	kept "github.com/underspan/underspan/internal/prepared"
)

// countsUp reports whether a greeting is that of MariaDB or of MySQL from version 8, whose statements' IDs only rise.
// ProxySQL uses them again. It can be given any version, but has the capabilities of neither.
func countsUp(greeting []byte) bool {
	const lowAt, highAt, isMySQL, optionalMetadata = 13, 18, 1, 1 << 25
	version, rest, _ := bytes.Cut(greeting[min(headerLen, len(greeting)):], []byte{0})
	if len(rest) < highAt+2 {
		return false
	}
	capabilities := uint32(binary.LittleEndian.Uint16(rest[lowAt:])) | uint32(binary.LittleEndian.Uint16(rest[highAt:]))<<16
	if bytes.Contains(version, []byte("MariaDB")) {
		return capabilities&isMySQL == 0
	}
	return capabilities&optionalMetadata != 0
}

// key returns that under which a statement outlasts this agent, if its ID cannot be given to another meanwhile.
func (d *decoder) key(id uint32) kept.Key {
	if !d.countsUp || !d.Identified() {
		return kept.Key{}
	}
	return d.Key(strconv.Itoa(int(id)))
}

// statement returns the one that is about to be run.
func (d *decoder) statement(id uint32) sql.Statement {
	if id == lastPrepared {
		return d.last
	}
	s, ok := d.statements.Get(id)
	if !ok {
		if key := d.key(id); key != (kept.Key{}) {
			s, ok = d.Recall(key)
		}
		if !ok {
			s = d.Unseen(strconv.Itoa(int(id)), false)
		}
		d.statements.Put(id, s)
	}
	d.Keep(&s, false)
	return s
}
