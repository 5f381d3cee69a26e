package statements

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"strings"

	"github.com/underspan/underspan/agent/internal/proc"
	"github.com/underspan/underspan/internal/prepared"
)

const (
	// maxQuery bounds a query that is read, and maxKept the start of it that a decoder has a use for.
	maxQuery = 1 << 20
	maxKept  = 32 << 10
)

// searchPgx looks for a name and a query side by side, as in pgconn.StatementDescription. The digest in the name proves
// the query.
func searchPgx(m *proc.Memory, r *result) {
	const digestLen = 24
	const short, long = uint64(len("stmt_") + 2*digestLen), uint64(len("stmtcache_") + 2*digestLen)
	m.Scan(func(_ uint64, record []byte) {
		nameLen, queryLen := proc.Word(record, 1), proc.Word(record, 3)
		if nameLen != short && nameLen != long || queryLen == 0 || queryLen > maxQuery || !proc.IsPointer(proc.Word(record, 2)) {
			return
		}
		name := string(m.Read(proc.Word(record, 0), int(nameLen)))
		if prepared.DriverOf(name) != prepared.Pgx || r.queries[name] != "" {
			return
		}
		query := m.Read(proc.Word(record, 2), int(queryLen))
		if sum := sha256.Sum256(query); strings.HasSuffix(name, hex.EncodeToString(sum[:digestLen])) {
			r.add(name, string(query[:min(len(query), maxKept)]))
		}
	})
}

// searchAsyncpg looks for the objects of its class PreparedStatementState. Their words are the count of references, the
// type, Cython's methods, the name and the query.
func searchAsyncpg(m *proc.Memory, r *result) {
	const class, classNameAt, maxReferences = "asyncpg.protocol.protocol.PreparedStatementState\x00", 3 * proc.WordSize, 1 << 16
	isClass := map[uint64]bool{}
	isLive := func(record []byte) bool { return proc.Word(record, 0) > 0 && proc.Word(record, 0) < maxReferences }
	m.Scan(func(address uint64, record []byte) {
		if !isLive(record) || !proc.IsPointer(proc.Word(record, 1)) || !proc.IsPointer(proc.Word(record, 2)) || !proc.IsPointer(proc.Word(record, 3)) || !proc.IsPointer(proc.Word(record, 4)) {
			return
		}
		typ := proc.Word(record, 1)
		found, known := isClass[typ]
		if !known {
			className := m.Read(typ+classNameAt, proc.WordSize)
			found = className != nil && string(m.Read(proc.Word(className, 0), len(class))) == class
			if len(isClass) < maxReferences {
				isClass[typ] = found
			}
		}
		if !found {
			return
		}
		for _, layout := range strLayouts {
			name := layout.read(m, proc.Word(record, 3))
			if prepared.DriverOf(name) != prepared.Asyncpg {
				continue
			}
			// No name comes twice, so an object that still has it has held that query all along.
			query, again := layout.read(m, proc.Word(record, 4)), m.Read(address, proc.RecordSize)
			if again != nil && isLive(again) && bytes.Equal(again[proc.WordSize:], record[proc.WordSize:]) && layout.read(m, proc.Word(record, 3)) == name {
				r.add(name, query)
			}
		}
	})
}

// strLayout says where the characters of a compact str begin, if they are all ASCII and otherwise.
type strLayout struct{ ascii, other uint64 }

// strLayouts are those of CPython up to 3.11, and from 3.12.
var strLayouts = []strLayout{{48, 72}, {40, 56}}

// read returns up to maxKept characters of a str, or "".
func (l strLayout) read(m *proc.Memory, address uint64) string {
	const compact, ascii = 1 << 5, 1 << 6
	head := m.Read(address, proc.RecordSize)
	if head == nil || proc.Word(head, 4)&compact == 0 {
		return ""
	}
	length, width := int(min(proc.Word(head, 2), maxKept)), int(proc.Word(head, 4)>>2&7)
	if proc.Word(head, 4)&ascii != 0 {
		return string(m.Read(address+l.ascii, length))
	}
	var text strings.Builder
	for data := m.Read(address+l.other, length*width); len(data) > 0; data = data[width:] {
		var character [4]byte
		copy(character[:], data[:width])
		text.WriteRune(rune(binary.LittleEndian.Uint32(character[:])))
	}
	return text.String()
}
