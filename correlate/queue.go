package correlate

import (
	"slices"
	"sort"
)

// queue has the open requests of a connection, oldest first. The zero value is empty.
type queue struct {
	// room has them from first on.
	room  []*request
	first int
	// unsorted is set unless their keys ascend.
	unsorted bool
}

func (q *queue) all() []*request { return q.room[q.first:] }

func (q *queue) len() int { return len(q.room) - q.first }

// unsortedWith reports whether the keys would not ascend if this one came next.
func (q *queue) unsortedWith(key uint64) bool {
	return q.len() > 0 && (q.unsorted || key < q.room[len(q.room)-1].Key)
}

func (q *queue) push(r *request) {
	q.unsorted = q.unsortedWith(r.Key)
	if len(q.room) == cap(q.room) && q.first >= q.len() {
		q.room, q.first = slices.Delete(q.room, 0, q.first), 0
	}
	q.room = append(q.room, r)
}

// index returns the place of the first request with this key, or -1.
func (q *queue) index(key uint64) int {
	all := q.all()
	switch {
	case len(all) == 0:
	case all[0].Key == key:
		return 0
	case q.unsorted:
		return slices.IndexFunc(all, func(r *request) bool { return r.Key == key })
	case key <= all[len(all)-1].Key:
		if i := sort.Search(len(all), func(i int) bool { return all[i].Key >= key }); all[i].Key == key {
			return i
		}
	}
	return -1
}

// remove closes the gap from the nearer end.
func (q *queue) remove(i int) {
	all := q.all()
	if last := len(all) - 1; i < last-i {
		if i > 0 {
			copy(all[1:], all[:i])
		}
		all[0] = nil
		q.first++
	} else {
		if i < last {
			copy(all[i:], all[i+1:])
		}
		all[last], q.room = nil, q.room[:len(q.room)-1]
	}
}

// removeFunc removes those that gone accepts.
func (q *queue) removeFunc(gone func(*request) bool) {
	q.room = q.room[:q.first+len(slices.DeleteFunc(q.all(), gone))]
}

// shrink gives up the room of a busier moment.
func (q *queue) shrink() {
	if cap(q.room) > 16+4*q.len() {
		q.room, q.first = append([]*request(nil), q.all()...), 0
	}
}
