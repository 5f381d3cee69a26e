package sql

import "bytes"

const (
	// maxSummary is the conventions' bound on db.query.summary.
	maxSummary = 255
	// maxTables bounds the names in a summary.
	maxTables = 4
)

// extent is a part of a summary's text.
type extent struct{ start, end int }

// summary lists operations and their tables in the order of the query, as in "INSERT archive SELECT orders".
type summary struct {
	text []byte
	// full is set once something had no room. Nothing is added after that.
	full bool

	tables [maxTables]struct {
		extent
		operation string
	}
	named int
	// first is the first table, and several is set if there is one of another name.
	first   extent
	several bool
}

func (s *summary) at(e extent) []byte { return s.text[e.start:e.end] }

// add returns the zero extent if there is no room.
func (s *summary) add(word []byte) extent {
	if s.full = s.full || len(s.text)+1+len(word) > maxSummary; s.full {
		return extent{}
	}
	if len(s.text) > 0 {
		s.text = append(s.text, ' ')
	}
	s.text = append(s.text, word...)
	return extent{len(s.text) - len(word), len(s.text)}
}

// find returns where a table is listed for an operation. A table that is read twice is listed once.
func (s *summary) find(operation string, table []byte) (extent, bool) {
	for _, t := range s.tables[:s.named] {
		if t.operation == operation && bytes.Equal(s.at(t.extent), table) {
			return t.extent, true
		}
	}
	return extent{}, false
}

// fits reports whether there may be room for another table.
func (s *summary) fits() bool { return s.named < maxTables && !s.full }

// addTable returns the zero extent if there is no room.
func (s *summary) addTable(operation string, table []byte) (e extent) {
	s.several = s.several || s.named > 0 && !bytes.Equal(s.at(s.first), table)
	if s.fits() {
		e = s.add(table)
	}
	if e == (extent{}) {
		s.several = true
		return e
	}
	if s.named == 0 {
		s.first = e
	}
	s.tables[s.named].extent, s.tables[s.named].operation = e, operation
	s.named++
	return e
}

// bare takes the quotes off a part of a name that needs none, so that a table has one name however it is written.
func bare(part []byte) []byte {
	if n := len(part); n > 2 && isQuote(part[0]) && isLetter(part[1]) && skip(part, 1, isWordPart) == n-1 {
		return part[1 : n-1]
	}
	return part
}

func isQuote(c byte) bool { return c == '"' || c == '`' }

// unquote takes the quotes off a name that has one part.
func unquote(name extent, text []byte) extent {
	if p := text[name.start:name.end]; len(p) > 2 && isQuote(p[0]) && bytes.IndexByte(p[1:], p[0]) == len(p)-2 {
		return extent{name.start + 1, name.end - 1}
	}
	return name
}
