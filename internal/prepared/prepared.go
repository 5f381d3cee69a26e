// Package prepared holds what the stages share about prepared statements whose text did not pass while this agent ran.
package prepared

import "regexp"

// Key stands for one statement of one connection. The zero value is none.
type Key [16]byte

// Statement is what may be exported of a query. It holds no literal.
type Statement struct{ Text, Operation, Summary, Target string }

// Keeper keeps statements for later agents, and has those of earlier ones. No method waits.
type Keeper interface {
	Get(Key) (Statement, bool)
	// Put is called again at each use of a statement, as those that are not used are forgotten in time.
	Put(Key, Statement)
	Delete(Key)
	// Find returns the query, with its literals, that a process holds under a name. It may have it only later.
	Find(pid uint32, name string) (query string, found bool)
}

// Driver is a client of PostgreSQL that never gives a connection two queries under one of the names that it makes up.
type Driver uint8

// The drivers.
const (
	// Unknown is any other, and any name that the application has chosen.
	Unknown Driver = iota
	// Pgx names a statement after the digest of its query. OldPgx and the others count up.
	Pgx
	OldPgx
	Asyncpg
	JDBC
)

// names has a group for each Driver.
var names = regexp.MustCompile(`^(?:(stmt(?:cache)?_[0-9a-f]{48})|((?:stmtcache|lrupsc_\d+)_\d+)|(__asyncpg_stmt_[0-9a-f]+__)|(S_\d+))$`)

// DriverOf says which has made up a name.
func DriverOf(name string) Driver {
	groups := names.FindStringSubmatchIndex(name)
	for driver := Pgx; groups != nil && driver <= JDBC; driver++ {
		if groups[2*driver] >= 0 {
			return driver
		}
	}
	return Unknown
}
