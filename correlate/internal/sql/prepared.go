package sql

const (
	// maxPrepared bounds the statements of one connection.
	maxPrepared = 1024
	// entrySize is about what one takes besides its text, with a name of the usual length.
	entrySize = 240
)

// Prepared holds the statements of a connection, by their names or IDs. The zero value is empty.
type Prepared[K comparable] struct {
	statements map[K]Statement
	size       int
}

// Get returns a statement, if there is one.
func (p *Prepared[K]) Get(key K) (Statement, bool) {
	s, ok := p.statements[key]
	return s, ok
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

// Delete forgets a statement, and returns it or the zero one.
func (p *Prepared[K]) Delete(key K) Statement {
	s, ok := p.statements[key]
	if ok {
		p.size -= entrySize + len(s.Text) + len(s.Summary)
		delete(p.statements, key)
	}
	return s
}

// Size returns about how many bytes the statements take.
func (p *Prepared[K]) Size() int { return p.size }
