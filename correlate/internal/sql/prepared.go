package sql

const (
	// maxPrepared bounds the statements of one connection.
	maxPrepared = 1024
	// entrySize is about what one takes besides its text, with a name of the usual length.
	entrySize = 200
)

// Prepared holds the statements of a connection, by their names or IDs. The zero value is empty.
type Prepared[K comparable] struct {
	statements map[K]Statement
	size       int
}

// Get returns a statement, which may be Unknown.
func (p *Prepared[K]) Get(key K) Statement {
	s, ok := p.statements[key]
	s.Unknown = s.Unknown || !ok
	return s
}

// Put adds a statement or replaces one. If there is no room, an arbitrary one is forgotten.
func (p *Prepared[K]) Put(key K, s Statement) {
	if p.Delete(key); p.statements == nil {
		p.statements = map[K]Statement{}
	}
	if len(p.statements) >= maxPrepared {
		for other := range p.statements {
			p.Delete(other)
			break
		}
	}
	p.statements[key] = s
	p.size += entrySize + len(s.Text) + len(s.Summary)
}

// Delete forgets a statement, if it is known.
func (p *Prepared[K]) Delete(key K) {
	if s, ok := p.statements[key]; ok {
		p.size -= entrySize + len(s.Text) + len(s.Summary)
		delete(p.statements, key)
	}
}

// Size returns about how many bytes the statements take.
func (p *Prepared[K]) Size() int { return p.size }
