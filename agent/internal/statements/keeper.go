// Package statements keeps prepared statements from one agent to the next, and finds others in their processes' memory.
package statements

import (
	"log/slog"
	"time"

	"github.com/underspan/underspan/internal/prepared"
)

// retryEvery is how often a journal that another agent holds, or that has failed, is tried again.
const retryEvery = 5 * time.Second

// Keeper implements prepared.Keeper. Its methods must be called from one goroutine at a time.
//
// It has two generations, each in a file of its journal. When the current one is full the previous one is dropped, and
// with it the statements that have not been used since.
type Keeper struct {
	finder
	current, previous generation
	// pending has the changes since the last Flush, with nil for a deletion. Most statements that are closed at once
	// get no further.
	pending map[prepared.Key]*prepared.Statement

	// journal is nil if nothing is stored. tried is when it could last not be used.
	journal *journal
	tried   time.Time
	log     *slog.Logger
}

// Open returns a Keeper with what earlier agents have left for a fence in the directory home. With no home nothing is
// stored.
func Open(home, fence string, log *slog.Logger) *Keeper {
	k := &Keeper{pending: map[prepared.Key]*prepared.Statement{}, log: log}
	if home != "" {
		if k.journal = newJournal(home, fence); k.journal.exists() {
			k.connect()
		}
	}
	return k
}

// connect takes the journal, and what it has in place of what is in memory.
func (k *Keeper) connect() {
	previous, current, err := k.journal.open()
	if err != nil {
		k.fail(err)
		return
	}
	k.previous, k.current = previous, current
}

func (k *Keeper) fail(err error) {
	if k.tried.IsZero() {
		k.log.Warn("prepared statements will have no text after a restart", "directory", k.journal.dir, "error", err)
	}
	k.tried = time.Now()
}

// Get implements prepared.Keeper.
func (k *Keeper) Get(key prepared.Key) (prepared.Statement, bool) {
	if s, ok := k.pending[key]; ok {
		if s == nil {
			return prepared.Statement{}, false
		}
		return *s, true
	}
	if s, ok := k.current.get(key); ok {
		return s, true
	}
	return k.previous.get(key)
}

// Put implements prepared.Keeper.
func (k *Keeper) Put(key prepared.Key, s prepared.Statement) {
	if held, ok := k.current.get(key); ok && held == s {
		delete(k.pending, key)
	} else if held := k.pending[key]; held == nil || *held != s {
		k.pending[key] = new(s)
	}
}

// Delete implements prepared.Keeper.
func (k *Keeper) Delete(key prepared.Key) {
	delete(k.pending, key)
	if _, stored := k.Get(key); stored {
		k.pending[key] = nil
	}
}

// Flush stores the changes, which then survive however the agent ends. Call it after each batch of events.
func (k *Keeper) Flush() {
	k.collect()
	if k.journal != nil && !k.journal.isOpen() && (len(k.pending) > 0 || !k.tried.IsZero()) && time.Since(k.tried) >= retryEvery {
		k.connect()
	}
	if len(k.pending) == 0 {
		return
	}
	var records []byte
	for key, s := range k.pending {
		if k.current.size >= maxGeneration {
			k.store(records, true)
			k.previous, k.current, records = k.current, generation{}, nil
		}
		if s == nil {
			records = k.current.appendDeletion(records, key)
			delete(k.previous.keys, key)
		} else {
			records = k.current.appendStatement(records, key, *s)
		}
	}
	k.store(records, false)
	k.pending = map[prepared.Key]*prepared.Statement{}
}

func (k *Keeper) store(records []byte, full bool) {
	if k.journal == nil || !k.journal.isOpen() {
		return
	}
	err := k.journal.write(records)
	if err == nil && full {
		err = k.journal.rotate()
	}
	if err != nil {
		k.journal.close()
		k.fail(err)
	}
}

// Close leaves the journal to the next agent.
func (k *Keeper) Close() {
	if k.Flush(); k.journal != nil {
		k.journal.close()
	}
}
