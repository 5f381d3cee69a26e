package statements

import (
	"encoding/binary"

	"github.com/underspan/underspan/internal/prepared"
)

// maxGeneration bounds the bytes of a generation's records, but for the last.
const maxGeneration = 4 << 20

// The first bytes of records. Numbers are in base 128.
const (
	// textRecord has the four parts of a statement, each after its length. They are numbered from 0.
	textRecord = 'T'
	// keyRecord has a key, and the number of its statement.
	keyRecord = 'K'
	// deletionRecord has a key, which it deletes from the previous generation too.
	deletionRecord = 'D'
)

// generation is the statements of one file. The zero value is empty.
type generation struct {
	keys    map[prepared.Key]uint32
	texts   []prepared.Statement
	numbers map[prepared.Statement]uint32
	// size is that of its records.
	size int
}

func (g *generation) get(key prepared.Key) (prepared.Statement, bool) {
	if number, ok := g.keys[key]; ok {
		return g.texts[number], true
	}
	return prepared.Statement{}, false
}

func (g *generation) addText(s prepared.Statement) uint32 {
	if g.keys == nil {
		g.keys, g.numbers = map[prepared.Key]uint32{}, map[prepared.Statement]uint32{}
	}
	g.numbers[s], g.texts = uint32(len(g.texts)), append(g.texts, s)
	return g.numbers[s]
}

// appendStatement adds one, and appends its records.
func (g *generation) appendStatement(records []byte, key prepared.Key, s prepared.Statement) []byte {
	before := len(records)
	number, ok := g.numbers[s]
	if !ok {
		number, records = g.addText(s), append(records, textRecord)
		for _, part := range [...]string{s.Text, s.Operation, s.Summary, s.Target} {
			records = append(binary.AppendUvarint(records, uint64(len(part))), part...)
		}
	}
	records = binary.AppendUvarint(append(append(records, keyRecord), key[:]...), uint64(number))
	g.keys[key] = number
	g.size += len(records) - before
	return records
}

func (g *generation) appendDeletion(records []byte, key prepared.Key) []byte {
	delete(g.keys, key)
	g.size += 1 + len(key)
	return append(append(records, deletionRecord), key[:]...)
}

// replay reads records up to the first that is cut or makes no sense.
func replay(records []byte, previous *generation) (g generation) {
	for g.size < len(records) {
		rest, ok := g.replayOne(records[g.size], records[g.size+1:], previous)
		if !ok {
			break
		}
		g.size = len(records) - len(rest)
	}
	return g
}

func (g *generation) replayOne(kind byte, data []byte, previous *generation) (rest []byte, ok bool) {
	var key prepared.Key
	if kind == textRecord {
		var parts [4]string
		for i := range parts {
			size, n := binary.Uvarint(data)
			if n <= 0 || size > uint64(len(data)-n) {
				return nil, false
			}
			parts[i], data = string(data[n:n+int(size)]), data[n+int(size):]
		}
		g.addText(prepared.Statement{Text: parts[0], Operation: parts[1], Summary: parts[2], Target: parts[3]})
		return data, true
	}
	if copy(key[:], data) < len(key) {
		return nil, false
	}
	data = data[len(key):]
	if kind == deletionRecord {
		delete(g.keys, key)
		delete(previous.keys, key)
		return data, true
	}
	number, n := binary.Uvarint(data)
	if kind != keyRecord || n <= 0 || number >= uint64(len(g.texts)) {
		return nil, false
	}
	g.keys[key] = uint32(number)
	return data[n:], true
}
