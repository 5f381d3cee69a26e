// Package sql describes a query without its literals and comments. Where it cannot be sure what is a literal, it
// leaves out the rest of the text.
package sql

import (
	"bytes"
	"cmp"
	"strings"
	"unicode/utf8"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/internal/prepared"
	"github.com/underspan/underspan/internal/span"
)

// maxText is the most bytes of a text before its ellipsis.
const maxText = attrs.MaxValue - len(attrs.Ellipsis)

// Statement is what may be exported of a query. Each field is empty if it is not known.
type Statement struct {
	Text, Operation, Summary string
	// Target is the operation's one table, or the procedure of a CALL, or the database of a USE.
	Target string
	// Unknown tells apart those that were prepared unseen, and is empty for any other.
	Unknown string
	// Key is set if it outlasts the agent. Unkeyed says that this has yet to be decided.
	Key     prepared.Key
	Unkeyed bool
}

// Named returns a statement that has no text.
func Named(operation string) Statement { return Statement{Operation: operation, Summary: operation} }

// Parser holds the memory that Parse reuses. The zero value is ready.
type Parser struct {
	// text is that of the query at hand, and full is set once a token had no room in it.
	text    []byte
	full    bool
	outline outline
}

// Parse reads a query, or its start if cut is set. Tables are looked for past the end of what the text can hold.
func (p *Parser) Parse(query []byte, cut bool, dialect Dialect) Statement {
	var upper [16]byte
	o := &p.outline
	o.reset()
	p.text, p.full = p.text[:0], false
	// These are how much there was after the first string.
	sureText, sureSummary := -1, 0
	for len(query) > 0 && (!p.full || !o.inRows) {
		k, n := dialect.next(query)
		token := query[:n]
		query = query[n:]
		if k == word && (o.assigns || isTruth(token)) || k == quotedName && o.assigns {
			k = literal
		} else if k == literal && token[0] == '"' && o.wantsTable() && len(bare(token)) < n {
			k = quotedName // MySQL is in its ANSI mode, as no string can stand here.
		}
		switch {
		case k == blank:
			if len(p.text) > 0 && p.text[len(p.text)-1] != ' ' {
				p.write([]byte(" "))
			}
		case k == unended && !cut && sureText >= 0:
			// A quote is missing or is one too many, so what looked like code may be a value.
			p.text, o.summary.text, cut = p.text[:sureText], o.summary.text[:sureSummary], true
		case k == literal || k == unended || k == ambiguous:
			o.other()
			p.write([]byte("?"))
			if cut = cut || k != literal; sureText < 0 && !isDigit(token[0]) {
				sureText, sureSummary = len(p.text), len(o.summary.text)
			}
		case k == symbol:
			if o.symbol(token[0]); !cut || len(query) > 0 {
				p.write(token)
			}
		case cut && len(query) == 0:
			o.other() // Half of a name is another name.
		default:
			if !utf8.Valid(token) {
				token = bytes.ToValidUTF8(token, []byte("\uFFFD"))
			}
			p.write(token)
			o.word(token, keywordOf(&upper, token))
		}
	}
	if !cut {
		o.endName()
	}
	return p.finish(cut || p.full)
}

func (p *Parser) write(token []byte) {
	if p.full = p.full || len(p.text)+len(token) > maxText; !p.full {
		p.text = append(p.text, token...)
	}
}

func isTruth(word []byte) bool {
	return len(word) == 4 && bytes.EqualFold(word, []byte("true")) || len(word) == 5 && bytes.EqualFold(word, []byte("false"))
}

// keywordOf returns a word in upper case, or nothing if it is too long to be a keyword.
func keywordOf(buffer *[16]byte, word []byte) []byte {
	if len(word) > len(buffer) {
		return nil
	}
	for i, c := range word {
		if 'a' <= c && c <= 'z' {
			c -= 'a' - 'A'
		}
		buffer[i] = c
	}
	return buffer[:len(word)]
}

// finish appends the summary to the text, so that the two share one allocation.
func (p *Parser) finish(cut bool) Statement {
	if p.text = bytes.TrimRight(p.text, " "); cut && len(p.text) > 0 {
		p.text = append(p.text, attrs.Ellipsis...)
	}
	o, textLen := &p.outline, len(p.text)
	if o.statements > 1 {
		return Statement{Text: string(p.text), Operation: "BATCH", Summary: "BATCH"}
	}
	var target extent
	// A name past the summary's end was taken back.
	if name := o.collection(); name.end <= len(o.summary.text) {
		target = unquote(name, o.summary.text)
	}
	p.text = append(p.text, o.summary.text...)
	all := string(p.text)
	summary := all[textLen:]
	return Statement{Text: all[:textLen], Operation: o.operation, Summary: summary, Target: summary[target.start:target.end]}
}

// LostTables reports whether a span is that of a query whose text ends before it names a table.
func LostTables(s *span.Span) bool {
	return s.Name == "SELECT" && strings.HasSuffix(attrs.Find(s, dialog.DBText), attrs.Ellipsis)
}

// Describe names a call after the statement, and adds its attributes.
func (s *Statement) Describe(call *dialog.Call, b *attrs.Builder, system, database string) {
	call.Span.Protocol, call.Span.Name = span.Database, cmp.Or(s.Summary, database, system)
	targetKey := dialog.DBCollection
	switch s.Operation {
	case "CALL":
		targetKey = dialog.DBProcedure
	case "USE":
		targetKey = ""
	}
	for _, a := range [...][2]string{
		{dialog.DBSystem, system}, {dialog.DBNamespace, database}, {dialog.DBOperation, s.Operation},
		{targetKey, s.Target}, {dialog.DBSummary, s.Summary}, {dialog.DBText, s.Text},
	} {
		if a[0] != "" && a[1] != "" {
			b.Const(a[0], a[1])
		}
	}
	if s.Unknown != "" {
		call.Span.Unknown = span.UnknownStatement
		b.Const(attrs.StatementID, s.Unknown)
	}
	call.Holds = len(s.Text)
	call.AddServer(b)
}

// Name returns a database's name as an attribute can hold it.
func Name(name []byte) string {
	if len(name) > maxSummary {
		return ""
	}
	return strings.ToValidUTF8(string(name), "\uFFFD")
}
