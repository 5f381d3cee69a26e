package sql

import (
	"bytes"
	"slices"
	"strings"
)

const (
	// maxDepth bounds the parentheses within which tables are looked for.
	maxDepth = 32
	// maxCTEs bounds the names of common table expressions. Past it no name is known to be a table's.
	maxCTEs = 128
)

// operations are the words that a statement can start with. Any other first word may be anything.
var operations = func() map[string]string {
	all := map[string]string{}
	for name := range strings.FieldsSeq(`
		ABORT ALTER ANALYZE BEGIN CALL CHECK CHECKPOINT CLOSE CLUSTER COMMENT COMMIT COPY CREATE DEALLOCATE DECLARE DELETE
		DESC DESCRIBE DISCARD DO DROP END EXECUTE EXPLAIN FETCH FLUSH GRANT HANDLER INSERT KILL LISTEN LOAD LOCK MERGE MOVE
		NOTIFY OPTIMIZE PREPARE REASSIGN REFRESH REINDEX RELEASE RENAME REPAIR REPLACE RESET REVOKE ROLLBACK SAVEPOINT SELECT
		SET SHOW START TABLE TRUNCATE UNLISTEN UNLOCK UPDATE USE VACUUM VALUES WITH XA`) {
		all[name] = name
	}
	return all
}()

// scope is the outside of all parentheses, or the inside of a pair.
type scope struct {
	// operation is the one at hand, if any. listed says that the summary has it, which takes a table.
	operation string
	listed    bool
	// inner is set inside another operation, or in a common table expression.
	inner bool
	// opens is set where a statement may start. Elsewhere only SELECT starts one: UPDATE may be that of FOR UPDATE.
	opens bool
	// wants is set where a table may come, and inList where a comma leads to another.
	wants, inList bool
	// joins is set once USING can only be that of a join.
	joins bool

	// with is set among common table expressions. cte is the name of the one at hand, and defined is set from its body on.
	with, recursive, defined bool
	cte                      []byte
}

// outline follows the tokens of a query, and finds the operations and the tables of its first statement.
type outline struct {
	summary summary
	// operation is the statement's own. target is its table, if sources is 1. That counts whatever it is done to.
	operation string
	target    extent
	sources   int

	// statements counts those that have begun, and inStatement is set until the latest one's semicolon.
	statements  int
	inStatement bool
	// done is set when no more tables are looked for, and inRows among the rows of an INSERT.
	done, inRows bool
	// sets is set in any statement that starts with SET, and assigns after its name, where a word can be a value.
	sets, assigns bool

	// scopes has at least one, and beyond counts those past maxDepth.
	scopes []scope
	beyond int
	ctes   [][]byte
	// name is that of a table, until the next token shows that it is whole and no function's.
	name      []byte
	qualified bool
	// previous is what the last token was, as far as it matters to the next.
	previous previous
}

type previous uint8

const (
	afterOther previous = iota
	afterDot
	afterAs
	afterDistinct
	afterFor
)

// reset starts a query. It keeps the memory, and no part of the last query.
func (o *outline) reset() {
	clear(o.scopes)
	clear(o.ctes)
	*o = outline{
		summary: summary{text: o.summary.text[:0]}, scopes: append(o.scopes[:0], scope{opens: true}), ctes: o.ctes[:0], name: o.name[:0],
	}
}

func (o *outline) top() *scope { return &o.scopes[len(o.scopes)-1] }

// follows notes a token, and reports whether it can matter to the summary.
func (o *outline) follows() bool {
	if !o.inStatement {
		o.statements, o.inStatement = o.statements+1, true
	}
	return o.statements == 1 && !o.done
}

// wantsTable reports whether the next token can only be a table's name, or a part of it.
func (o *outline) wantsTable() bool {
	return o.statements == 1 && o.inStatement && o.beyond == 0 && (o.top().wants || len(o.name) > 0 && o.previous == afterDot)
}

func (o *outline) symbol(c byte) {
	if c == ';' {
		o.endName()
		o.inStatement, o.sets, o.assigns, o.inRows = false, false, false, false
		return
	}
	if o.assigns = o.assigns || o.sets && c == '='; !o.follows() {
		return
	}
	if c == '.' {
		o.previous = afterDot
		return
	}
	s := o.top()
	if c == '(' && len(o.name) > 0 && s.inList {
		o.name = o.name[:0] // It is a function.
	}
	o.endName()
	switch {
	case c == '(' || c == '[':
		o.open()
	case c == ')' || c == ']':
		o.close()
	case c != ',' || o.beyond > 0:
		s.wants = false
	case s.with && s.defined:
		s.cte, s.defined, s.opens = nil, false, false
	default:
		s.wants, s.with = s.inList, false
	}
	o.previous = afterOther
}

func (o *outline) open() {
	if len(o.scopes) > maxDepth {
		o.beyond++
		return
	}
	outer := o.top()
	next := scope{
		inner: outer.inner || outer.operation != "" || outer.with && !outer.defined, opens: outer.opens && outer.operation == "",
	}
	switch {
	case outer.with && outer.cte != nil && o.previous == afterAs:
		if outer.defined, outer.opens, next.inner, next.opens = true, true, true, true; outer.recursive {
			o.define(outer)
		}
	case outer.wants && outer.inList:
		// It holds a query, or tables that are joined.
		o.count(outer)
		next.operation, next.listed, next.wants, next.inList, next.joins = outer.operation, true, true, true, true
	case outer.wants:
		next.opens = outer.operation == "COPY"
	}
	outer.wants = false
	o.scopes = append(o.scopes, next)
}

func (o *outline) close() {
	switch last := len(o.scopes) - 1; {
	case o.beyond > 0:
		o.beyond--
	case last > 0:
		o.scopes[last], o.scopes = scope{}, o.scopes[:last]
		// Until here the name was that of a table, if there is one.
		if s := o.top(); s.with && s.defined && !s.recursive {
			o.define(s)
		}
	}
}

func (o *outline) define(s *scope) {
	if len(o.ctes) < maxCTEs {
		o.ctes = append(o.ctes, s.cte)
	}
}

func (o *outline) isCTE(name []byte) bool {
	return len(o.ctes) == maxCTEs || slices.ContainsFunc(o.ctes, func(cte []byte) bool { return bytes.EqualFold(cte, name) })
}

// other takes a literal, or a word that was cut.
func (o *outline) other() {
	if o.follows() {
		o.endName()
		o.top().wants, o.previous = false, afterOther
	}
}

// word takes a word or a quoted name. upper is the word in upper case, unless it is too long for a keyword.
func (o *outline) word(token, upper []byte) {
	o.sets = o.sets || !o.inStatement && string(upper) == "SET"
	o.assigns = o.assigns || o.sets && string(upper) == "TO"
	if !o.follows() || o.beyond > 0 {
		return
	}
	before := o.previous
	if before == afterDot {
		if o.previous = afterOther; len(o.name) > 0 && len(o.name) <= maxSummary {
			o.name, o.qualified = append(append(o.name, '.'), bare(token)...), true
		}
		return
	}
	if string(upper) == "FROM" && bytes.EqualFold(o.name, []byte("ROWS")) {
		o.name = o.name[:0]
	}
	o.endName()
	o.previous = afterOther
	switch s := o.top(); {
	case s.with && s.cte == nil && string(upper) == "RECURSIVE":
		s.recursive = true
	case s.with && s.cte == nil:
		s.cte = bare(token)
	case o.starts(s, upper):
	case s.wants:
		o.table(s, token, upper)
	default:
		o.keyword(s, upper, before)
	}
}

// starts reports whether a word starts an operation or its common table expressions, and does so.
func (o *outline) starts(s *scope, upper []byte) bool {
	switch string(upper) {
	case "WITH":
		s.with, s.recursive, s.defined, s.cte, s.wants, s.opens = true, false, false, nil, false, false
		return true
	case "SELECT":
	case "INSERT", "REPLACE", "UPDATE", "DELETE", "MERGE":
		if !s.opens {
			return false
		}
	case "TABLE", "VALUES":
		if derived := s.wants && s.joins && s.inner; !derived && (!s.opens || s.operation != "") {
			return false
		}
	default:
		if o.operation != "" || s.inner || s.with {
			return false
		}
	}
	operation := operations[string(upper)]
	*s = scope{operation: operation, inner: s.inner}
	switch operation {
	case "":
		o.done = true
		return true
	case "UPDATE", "TRUNCATE":
		s.wants, s.inList = true, true
	case "INSERT", "REPLACE", "MERGE", "COPY", "CALL", "USE", "TABLE":
		s.wants = true
	case "EXPLAIN", "PREPARE", "DESCRIBE", "DESC", "ANALYZE":
		s.opens = true
	case "GRANT", "REVOKE":
		o.done = true // What follows are privileges, such as SELECT, and users.
	}
	if o.operation == "" && !s.inner {
		o.operation, s.listed = operation, true
		o.summary.add(upper)
	}
	return true
}

func (o *outline) table(s *scope, token, upper []byte) {
	switch string(upper) {
	case "INTO", "TABLE", "ONLY", "IF", "NOT", "EXISTS", "IGNORE", "LOW_PRIORITY", "HIGH_PRIORITY", "DELAYED", "LATERAL":
		return
	}
	o.name, o.qualified, s.wants = append(o.name, bare(token)...), false, false
	o.count(s)
}

// isOwn reports whether the statement's own operation is done to the tables that s is at.
func (o *outline) isOwn(s *scope) bool {
	return !s.inner && s.operation == o.operation && (s.operation == "SELECT" || !s.joins)
}

func (o *outline) count(s *scope) {
	if o.isOwn(s) {
		o.sources++
	}
}

// endName lists the table whose name is at hand, if any, after the operations that lead to it.
func (o *outline) endName() {
	name, s := o.name, o.top()
	if o.name = name[:0]; len(name) == 0 || o.previous == afterDot {
		return
	}
	if reads := s.operation == "SELECT" || s.operation == "TABLE" || s.joins; reads && !o.qualified && o.isCTE(name) {
		return
	}
	place, listed := o.summary.find(s.operation, name)
	if !listed {
		for i := range o.scopes {
			if outer := &o.scopes[i]; outer.operation != "" && !outer.listed && o.summary.fits() {
				outer.listed = true
				o.summary.add([]byte(outer.operation))
			}
		}
		place = o.summary.addTable(s.operation, name)
	}
	if o.isOwn(s) {
		o.target = place
	}
}

func (o *outline) keyword(s *scope, upper []byte, before previous) {
	reads := s.operation == "SELECT" || s.operation == "UPDATE" || s.operation == "DELETE"
	switch string(upper) {
	case "AS":
		o.previous = afterAs
	case "NOT", "MATERIALIZED":
		o.previous = before
	case "DISTINCT":
		o.previous = afterDistinct
	case "FROM":
		// In a list it is that of ROWS FROM, which holds functions.
		if reads && before != afterDistinct && !s.inList {
			s.wants, s.inList, s.joins = true, true, s.operation == "UPDATE"
		}
	case "JOIN", "STRAIGHT_JOIN":
		if reads && before != afterFor && (s.inList || string(upper) == "JOIN") {
			s.wants, s.inList = true, true
		}
	case "USING":
		if !s.joins && (s.operation == "DELETE" && o.sources <= 1 || s.operation == "MERGE") {
			s.wants, s.inList, s.joins = true, true, true
		}
	case "FOR":
		o.previous, s.inList = afterFor, false
	case "WHERE", "GROUP", "ORDER", "HAVING", "LIMIT", "OFFSET", "FETCH", "WINDOW", "INTO", "SET", "RETURNING", "CONFLICT",
		"DUPLICATE", "MATCHED":
		s.inList = false
	case "UNION", "INTERSECT", "EXCEPT":
		*s = scope{inner: s.inner}
	case "VALUES":
		o.inRows = len(o.scopes) == 1 && (s.operation == "INSERT" || s.operation == "REPLACE")
	case "TABLE":
		if o.sources == 0 && len(o.scopes) == 1 && (s.operation == "CREATE" || s.operation == "ALTER" || s.operation == "DROP") {
			s.wants, s.inList = true, s.operation == "DROP"
			o.summary.add(upper)
		}
	}
}

// collection returns the table that the statement's operation is done to, or else the only one that it reads.
func (o *outline) collection() extent {
	switch o.operation {
	case "SELECT", "EXPLAIN", "COPY", "DECLARE":
		if !o.summary.several {
			return o.summary.first
		}
	}
	if o.sources == 1 {
		return o.target
	}
	return extent{}
}
