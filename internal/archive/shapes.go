package archive

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"slices"

	"github.com/ringshard/ringshard/internal/backup"
	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/manifest"
)

// The journal does not see moves, so each new shape of the store is a small piece of its own. It gets
// its time when the move begins, and waits in the tail, and from the next checkpoint on in the manifest,
// until the log has passed that time. One that a crash loses is noted again when the store next connects.

// sameShape compares shapes as they are stored, where an empty list is no list.
func sameShape(a, b backupfile.Header) bool {
	first, _ := json.Marshal(a) // the manifest has held the same values
	second, _ := json.Marshal(b)
	return bytes.Equal(first, second)
}

// Reshaped is told of a manifest that is in force, and may have a new shape. It never waits for I/O.
func (s *Shipper) Reshaped(m *manifest.Manifest) {
	if s.spool.reshape(backup.Header(m)) {
		poke(s.appended)
	}
}

// reshape notes the store's shape, and reports whether it is new.
func (t *tail) reshape(shape backupfile.Header) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if sameShape(shape, t.shape) {
		return false
	}
	t.shape = shape
	t.shapes = append(t.shapes, archivefile.Shape{Time: t.clock.tick(), Shape: shape})
	return true
}

// shapeAfter notes the store's shape again, unless it follows from the archive's last and those that wait.
func (t *tail) shapeAfter(archived backupfile.Header) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := len(t.shapes); n > 0 {
		archived = t.shapes[n-1].Shape
	}
	if !sameShape(archived, t.shape) {
		t.shapes = append(t.shapes, archivefile.Shape{Time: t.clock.tick(), Shape: t.shape})
	}
}

// unshippedShapes returns the shapes that wait, oldest first.
func (t *tail) unshippedShapes() []archivefile.Shape {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.shapes)
}

func (t *tail) hasShapes() bool { return len(t.unshippedShapes()) > 0 }

func (t *tail) dropFirstShape() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.shapes = t.shapes[1:]
}

// noteShapes keeps in a manifest's Archive the shapes that wait, and the clock that gave them their times.
func (s *Shipper) noteShapes(record *manifest.Archive) {
	record.Shapes = nil
	if shapes := s.spool.unshippedShapes(); len(shapes) > 0 {
		record.Shapes, _ = json.Marshal(shapes) // as in sameShape
		s.noteClock(record)
	}
}

// notedShapes undoes noteShapes.
func notedShapes(record *manifest.Archive) (shapes []archivefile.Shape) {
	if json.Unmarshal(record.Shapes, &shapes) != nil {
		return nil
	}
	return shapes
}

// behind reports whether there is anything to ship.
func (s *Shipper) behind() bool { return s.log.behind() || s.spool.hasShapes() }

// checkShape makes sure that the archive, whose newest base this is, gets the store's present shape.
func (s *Shipper) checkShape(ctx context.Context, base *archivefile.Base) error {
	if base == nil { // the next one will have it
		return nil
	}
	archived, err := s.log.shapeAt(ctx, base, latest)
	if err != nil && !gone(err) {
		return err
	}
	s.spool.shapeAfter(archived)
	return nil
}

// shipShapes stores the shapes that the log has come to. The log goes first, if only with an
// empty segment, since it decides whose archive this is and carries the timeline.
func (s *Shipper) shipShapes(ctx context.Context) error {
	for _, shape := range s.spool.unshippedShapes() {
		if shape.Time > s.log.head.Time && !s.log.behind() {
			if err := s.append(ctx); err != nil {
				return err
			}
		}
		if shape.Time > s.log.head.Time {
			return nil
		}
		shape.Store = s.config.Store
		data, err := shape.Encode()
		if err == nil {
			err = s.log.create(ctx, archivefile.ShapeName(shape.Time), data)
		}
		if err != nil && !errors.Is(err, errTaken) { // by an earlier opening's try, since damaged
			return err
		}
		s.spool.dropFirstShape()
		s.update(func(st *state) { st.advances++ })
	}
	return nil
}
