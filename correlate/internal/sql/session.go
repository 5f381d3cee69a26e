package sql

import (
	"crypto/sha256"
	"fmt"
	"hash/maphash"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/prepared"
)

// Session is what a connection has agreed on at its start, and its way to the statements that outlast an agent.
type Session struct {
	System, Database string

	keeper prepared.Keeper
	conn   event.Conn
	pid    uint32
	ends   event.Endpoints
	// own is the key of System and Database, once that is needed.
	own prepared.Key
}

// NewSession returns that of a connection.
func NewSession(conn dialog.Conn, system string) Session {
	return Session{System: system, keeper: conn.Keeper, conn: conn.ID}
}

// Identify is given each call. Until the first, nothing is kept or recalled. If that is no login, the session is
// recalled, and Identify reports whether it had been kept.
func (s *Session) Identify(m *dialog.Message, call *dialog.Call, isLogin bool) (recalled bool) {
	if s.pid != 0 || s.keeper == nil {
		return false
	}
	if s.pid, s.ends = m.PID, *call.Ends; isLogin || s.pid == 0 {
		return false
	}
	s.own = s.Key("")
	kept, recalled := s.keeper.Get(s.own)
	if recalled {
		s.System, s.Database = kept.Operation, kept.Target
	}
	return recalled
}

// Identified reports whether statements can be kept.
func (s *Session) Identified() bool { return s.pid != 0 }

// Key returns that of a statement's name. The socket's inode and address set it apart from any connection that had the
// same ports and PID.
func (s *Session) Key(name string) prepared.Key {
	sum := sha256.Sum256(fmt.Appendf(nil, "%x %x %d %s %s %q %q", s.conn.Socket, s.conn.Generation, s.pid, s.ends.Local, s.ends.Remote, s.ends.Path, name))
	return prepared.Key(sum[:])
}

// Keep is for each use of a statement. The session is kept with it, and its Database only if that cannot change.
func (s *Session) Keep(st *Statement, withDatabase bool) {
	if st.Key == (prepared.Key{}) || st.Unknown != "" {
		return
	}
	if s.own == (prepared.Key{}) {
		s.own = s.Key("")
	}
	own := prepared.Statement{Operation: s.System}
	if withDatabase {
		own.Target = s.Database
	}
	s.keeper.Put(s.own, own)
	s.keeper.Put(st.Key, prepared.Statement{Text: st.Text, Operation: st.Operation, Summary: st.Summary, Target: st.Target})
}

// Forget is for a statement that is closed.
func (s *Session) Forget(st Statement) {
	if st.Key != (prepared.Key{}) {
		s.keeper.Delete(st.Key)
	}
}

// Recall returns the statement that was kept under a key.
func (s *Session) Recall(key prepared.Key) (Statement, bool) {
	kept, ok := s.keeper.Get(key)
	return Statement{Text: kept.Text, Operation: kept.Operation, Summary: kept.Summary, Target: kept.Target, Key: key}, ok
}

// Find asks the process for a statement's query.
func (s *Session) Find(name string) (query string, found bool) { return s.keeper.Find(s.pid, name) }

// seed is secret, as a name may be the digest of a query with its literals.
var seed = maphash.MakeSeed()

// Unseen returns the statement for a name whose query is not known. universal says that the name stands for the same one
// on every connection.
func (s *Session) Unseen(name string, universal bool) Statement {
	hash := maphash.String(seed, name)
	if !universal {
		hash ^= maphash.Comparable(seed, s.conn)
	}
	return Statement{Unknown: fmt.Sprintf("%016x", hash)}
}
