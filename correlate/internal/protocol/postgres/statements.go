package postgres

import (
	"bytes"

	"github.com/underspan/underspan/correlate/internal/sql"
	"github.com/underspan/underspan/internal/prepared"
)

// registry holds statements or portals. Most are unnamed.
type registry struct {
	unnamed    sql.Statement
	hasUnnamed bool
	named      sql.Prepared[string]
}

func (r *registry) get(name []byte) (sql.Statement, bool) {
	if len(name) == 0 {
		return r.unnamed, r.hasUnnamed
	}
	return r.named.Get(string(name))
}

func (r *registry) put(name []byte, s sql.Statement) {
	if len(name) == 0 {
		r.unnamed, r.hasUnnamed = s, true
	} else {
		r.named.Put(string(name), s)
	}
}

// remove returns the statement that had the name.
func (r *registry) remove(name string) sql.Statement {
	if name == "" {
		r.unnamed, r.hasUnnamed = sql.Statement{}, false
	}
	return r.named.Delete(name)
}

func (r *registry) size() int { return len(r.unnamed.Text) + r.named.Size() }

// key returns that under which a statement outlasts this agent. There is none if its name may be given to another query
// meanwhile, as nothing would show that.
func (d *decoder) key(name []byte) prepared.Key {
	if len(name) == 0 || !d.Identified() || prepared.DriverOf(string(name)) == prepared.Unknown {
		return prepared.Key{}
	}
	return d.Key(string(name))
}

// prepare takes the query of a name.
func (d *decoder) prepare(name, body []byte) sql.Statement {
	s := d.parse(body)
	s.Key, s.Unkeyed = d.key(name), !d.Identified()
	d.statements.put(name, s)
	d.Keep(&s, true)
	return s
}

// Learn implements dialog.Learner.
func (d *decoder) Learn(data []byte) {
	if name, rest, whole := cutName(data); whole && len(name) > 0 {
		if s, ok := d.statements.get(name); !ok || s.Unknown != "" {
			d.prepare(name, rest)
		}
	}
}

// use returns the statement that is about to be bound.
func (d *decoder) use(name []byte) sql.Statement {
	s, ok := d.statements.get(name)
	if !ok {
		s = d.Unseen(string(name), prepared.DriverOf(string(name)) == prepared.Pgx)
	}
	if !ok || s.Unkeyed && d.Identified() {
		s.Key, s.Unkeyed = d.key(name), !d.Identified()
		d.statements.put(name, s)
	}
	if s.Unknown != "" && s.Key != (prepared.Key{}) {
		s = d.seek(name, s)
	}
	d.Keep(&s, true)
	return s
}

// seek asks earlier agents and the process for an unknown statement.
func (d *decoder) seek(name []byte, unknown sql.Statement) sql.Statement {
	if s, ok := d.Recall(unknown.Key); ok {
		d.statements.put(name, s)
		return s
	}
	if query, ok := d.Find(string(name)); ok {
		body := append([]byte(query), 0)
		return d.prepare(name, body[:min(len(body), textKept)])
	}
	return unknown
}

func (d *decoder) parse(body []byte) sql.Statement {
	text, _, whole := bytes.Cut(body, []byte{0})
	return d.parser.Parse(text, !whole, sql.Dialect{})
}
