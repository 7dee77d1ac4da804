package bolt

import (
	"bytes"
	"context"
	"fmt"

	"go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/backend"
)

var errDisorder = fmt.Errorf("%w: the file's keys are out of order", backend.ErrCorrupt)

// plausible keeps a damaged length from sizing a copy.
func plausible(key, value []byte) error {
	if len(key) > limits.Key || len(value) > limits.Value {
		return fmt.Errorf("%w: a page claims a key of %d bytes with a value of %d", backend.ErrCorrupt, len(key), len(value))
	}
	return nil
}

// A scanner steps through a range, and the damaged records that touch it.
//
// bbolt has no checksums on its pages, so a damaged key can mislead a search or
// end a scan early. A misled search always ends next to the key that misled it.
// So only an intact record on each side proves that nothing was missed.
type scanner struct {
	backend.Range
	cursor             *bbolt.Cursor
	file               *file
	sinceHint          int // bytes
	lastKey, lastValue []byte
}

func (f *file) scan(c *bbolt.Cursor, r backend.Range, visit func(key, value []byte) bool) error {
	for s := (scanner{Range: r, cursor: c, file: f, sinceHint: hintEvery - hintAfter}); ; {
		if k, v, err := s.next(); k == nil || !visit(k, v) {
			return err
		}
	}
}

// WithCursor lends use a function that returns, one at a time, what Scan would visit.
// It lets a caller merge several files without reading ahead in any.
func (f *file) WithCursor(ctx context.Context, r backend.Range, use func(backend.Cursor) error) error {
	return f.read(ctx, func(c *bbolt.Cursor) error {
		return use((&scanner{Range: r, cursor: c, file: f, sinceHint: hintEvery - hintAfter}).next)
	})
}

func (s *scanner) damaged(k, v []byte) bool {
	return plausible(k, v) != nil || (s.file.intact != nil && !s.file.intact(k, v))
}

// outOfRange reports whether a key is below the range or, if upper is set, above it.
func (s *scanner) outOfRange(k []byte, upper bool) bool {
	if upper {
		return s.End != nil && bytes.Compare(k, s.End) >= 0
	}
	return bytes.Compare(k, s.Start) < 0
}

func (s *scanner) step(down bool) (key, value []byte) {
	if down {
		return s.cursor.Prev()
	}
	return s.cursor.Next()
}

// first returns the record after the last intact one before the range.
func (s *scanner) first() (key, value []byte, err error) {
	k, v := outside(s.cursor, s.Range)
	for k != nil && s.damaged(k, v) {
		k, v = s.step(!s.Reverse)
	}
	switch {
	case k == nil && s.Reverse:
		k, v = s.cursor.Last()
	case k == nil:
		k, v = s.cursor.First()
	case !s.outOfRange(k, s.Reverse):
		return nil, nil, errDisorder
	default:
		k, v = s.step(s.Reverse)
	}
	return k, v, nil
}

// next returns the next record, or a nil key at the end or with an error.
func (s *scanner) next() (k, v []byte, err error) {
	if s.lastKey == nil {
		k, v, err = s.first()
	} else {
		k, v = s.step(s.Reverse)
	}
	if k == nil {
		return nil, nil, err
	}
	if err := plausible(k, v); err != nil {
		return nil, nil, err
	}
	direction := 1
	if s.Reverse {
		direction = -1
	}
	// A damaged pointer leads to a page of intact records that belong elsewhere.
	backwards := s.lastKey != nil && bytes.Compare(k, s.lastKey) != direction && !s.damaged(s.lastKey, s.lastValue)
	if (backwards || s.outOfRange(k, s.Reverse)) && !s.damaged(k, v) {
		return nil, nil, errDisorder
	}
	if s.outOfRange(k, !s.Reverse) && !s.damaged(k, v) {
		return nil, nil, nil
	}
	if s.sinceHint += len(k) + len(v); s.sinceHint >= hintEvery {
		s.sinceHint = 0
		s.file.ahead.hint(uint64(s.cursor.Bucket().Root()), k, s.Reverse)
	}
	s.lastKey, s.lastValue = k, v
	return k, v, nil
}

// outside puts c on the last record that a scan of r would pass before its first.
func outside(c *bbolt.Cursor, r backend.Range) (key, value []byte) {
	if r.Reverse {
		if r.End == nil {
			return nil, nil
		}
		return c.Seek(r.End)
	}
	if k, _ := c.Seek(r.Start); k == nil {
		return c.Last()
	}
	return c.Prev()
}
