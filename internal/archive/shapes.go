package archive

import (
	"bytes"
	"encoding/json"
	"slices"
	"sync"

	"github.com/ringshard/ringshard/internal/changelog"
	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/manifest"
)

// A shapeQueue has the shapes of the store that wait to be shipped. It is safe for concurrent use.
//
// The journal does not see moves, so each new shape is a small piece of its own. It gets its time
// when the move begins, and waits here, and from the next checkpoint on in the manifest too, until
// the log has passed that time. One that a crash loses is noted again when the store next connects.
type shapeQueue struct {
	log *changelog.Log

	mu      sync.Mutex
	present backupfile.Header
	waiting []archivefile.Shape // oldest first
}

// newShapeQueue returns a queue with the shapes that a manifest's Archive lists.
func newShapeQueue(log *changelog.Log, present backupfile.Header, record *manifest.Archive) *shapeQueue {
	q := &shapeQueue{log: log, present: present}
	if json.Unmarshal(record.Shapes, &q.waiting) != nil {
		q.waiting = nil
	}
	return q
}

// encode returns the shapes that wait, for a manifest's Archive.
func (q *shapeQueue) encode() json.RawMessage {
	waiting := q.all()
	if len(waiting) == 0 {
		return nil
	}
	data, _ := json.Marshal(waiting) // as in sameShape
	return data
}

// sameShape compares shapes as they are stored, where an empty list is no list.
func sameShape(a, b backupfile.Header) bool {
	first, _ := json.Marshal(a) // the manifest has held the same values
	second, _ := json.Marshal(b)
	return bytes.Equal(first, second)
}

// change notes the store's shape, and reports whether it is new.
func (q *shapeQueue) change(shape backupfile.Header) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if sameShape(shape, q.present) {
		return false
	}
	q.present = shape
	q.addPresent()
	return true
}

// follow notes the store's shape again, unless it follows from the archive's last and those that wait.
func (q *shapeQueue) follow(archived backupfile.Header) {
	q.mu.Lock()
	defer q.mu.Unlock()
	last := archived
	if n := len(q.waiting); n > 0 {
		last = q.waiting[n-1].Shape
	}
	if !sameShape(last, q.present) {
		q.addPresent()
	}
}

func (q *shapeQueue) addPresent() {
	q.waiting = append(q.waiting, archivefile.Shape{Time: q.log.Stamp().Time, Shape: q.present})
}

// retime lets a function change the times of the shapes that wait.
func (q *shapeQueue) retime(change func(times []*int64)) {
	q.mu.Lock()
	defer q.mu.Unlock()
	var times []*int64
	for i := range q.waiting {
		times = append(times, &q.waiting[i].Time)
	}
	change(times)
}

func (q *shapeQueue) all() []archivefile.Shape {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Clone(q.waiting)
}

func (q *shapeQueue) isEmpty() bool { return len(q.all()) == 0 }

func (q *shapeQueue) dropFirst() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting = q.waiting[1:]
}
