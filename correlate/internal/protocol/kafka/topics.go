package kafka

const (
	// maxTopics bounds the names that are remembered, and also the IDs.
	maxTopics = 4096
	maxName   = 249
)

// topic holds the names of a topic's spans.
type topic struct{ send, poll string }

func (t *topic) name() string { return t.send[len(send+" "):] }

// topics serve all connections: an ID is learnt on one and used on others, and is unique across clusters.
type topics struct {
	byName map[string]*topic
	byID   map[[idSize]byte]*topic
}

func newTopics() topics { return topics{map[string]*topic{}, map[[idSize]byte]*topic{}} }

// find returns nil if the topic is unknown.
func (t *topics) find(p place) *topic {
	if !p.isID {
		return t.named(p.topic)
	}
	if len(p.topic) != idSize {
		return nil
	}
	return t.byID[[idSize]byte(p.topic)]
}

// named returns nil if no topic can have this name.
func (t *topics) named(name []byte) *topic {
	found := t.byName[string(name)]
	if found == nil && isName(name) {
		found = &topic{send + " " + string(name), poll + " " + string(name)}
		put(t.byName, found.name(), found)
	}
	return found
}

func (t *topics) identify(id [idSize]byte, name []byte) {
	if found := t.named(name); found != nil && id != [idSize]byte{} && t.byID[id] != found {
		put(t.byID, id, found)
	}
}

// put makes room by forgetting some topic.
func put[K comparable](m map[K]*topic, key K, t *topic) {
	for other := range m {
		if len(m) < maxTopics {
			break
		}
		delete(m, other)
	}
	m[key] = t
}

func isName(name []byte) bool {
	for _, c := range name {
		if (c|0x20 < 'a' || c|0x20 > 'z') && (c < '0' || c > '9') && c != '.' && c != '_' && c != '-' {
			return false
		}
	}
	return len(name) > 0 && len(name) <= maxName
}
