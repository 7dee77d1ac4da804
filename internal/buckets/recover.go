package buckets

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/record"
)

// OpenStep notes that a step of a move is about to make copies. Until CloseStep,
// Recover takes any copy beyond the sources' cursors for a stray.
func (w *Writer) OpenStep() { w.stepOpen = true }

// CloseStep notes that every source has committed its new cursor.
func (w *Writer) CloseStep() { w.stepOpen = false }

// Recover settles what a failure or a crash left in doubt: a save of the manifest,
// a bucket's last commit, and the copies of a partial step. It comes before any
// other write to a bucket.
func (w *Writer) Recover(ctx context.Context) error {
	if w.unsaved {
		if err := w.Save(ctx, w.manifest); err != nil {
			return err
		}
	}
	if err := w.confirmCommits(ctx); err != nil {
		return err
	}
	if !w.stepOpen {
		return nil
	}
	w.Publish(w.Cursors())
	if err := w.mirrorCursors(ctx); err != nil {
		return err
	}
	if err := w.removeStrays(ctx); err != nil {
		return err
	}
	w.stepOpen, w.earlierCopies = false, nil
	return nil
}

// confirmCommits follows each doubtful commit with an empty one. A failed commit can be visible
// without being durable, and so can a killed process's last. Nothing may lean on it until then.
func (w *Writer) confirmCommits(ctx context.Context) error {
	doubtful := map[int]*bucket.Bucket{}
	for serial, b := range w.buckets {
		if b.LastCommitFailed() || (b.Durable() == 0 && b.Meta().Commit != w.manifest.Bucket(serial).Commit) {
			doubtful[serial] = b
		}
	}
	if len(doubtful) == 0 {
		return nil
	}
	return inTurn(doubtful, func(_ int, b *bucket.Bucket) error { return b.Commit(ctx, w.manifest.Generation, nil, nil) })
}

// removeStrays finds all of them before it deletes any, since the search reads every source's meta record.
func (w *Writer) removeStrays(ctx context.Context) error {
	var mu sync.Mutex
	found := map[int][]bucket.Change{}
	searched := inTurn(w.buckets, func(serial int, _ *bucket.Bucket) error {
		deletes, err := w.strays(ctx, serial)
		if err == nil {
			err = w.Absences.keepLastCopies(deletes)
		}
		if err == nil {
			mu.Lock()
			defer mu.Unlock()
			found[serial] = deletes
		}
		return err
	})
	return cmp.Or(searched, inTurn(w.buckets, func(serial int, b *bucket.Bucket) error {
		if len(found[serial]) == 0 {
			return nil
		}
		return b.Commit(ctx, w.manifest.Generation, found[serial], nil)
	}))
}

// copied bounds the copies that unfinished steps may have left in a bucket. In a copy
// of a live store, those of the step that the manifest saw last can be among them.
func (w *Writer) copied(serial int) backend.Range {
	meta := w.buckets[serial].Meta()
	r := meta.Copied()
	if earlier := w.earlierCopies[serial]; earlier != nil {
		r.Start = slices.MinFunc([][]byte{r.Start, earlier.Start}, bytes.Compare)
		r.End = slices.MaxFunc([][]byte{r.End, earlier.End}, bytes.Compare)
	}
	return r
}

// IsStray reports whether a record in a bucket is a copy beyond the cursors of
// routing, which an unfinished step left.
func (w *Writer) IsStray(routing *layout.Routing, serial int, key []byte) bool {
	if !w.stepOpen || routing.Bucket(key) == serial {
		return false
	}
	meta := w.buckets[serial].Meta()
	return meta.Copies.Move == w.manifest.Move.Number && w.copied(serial).Contains(key) && routing.Target(routing.Keyspace.Label(key)) == serial
}

// strays returns the deletes that take the stray copies out of a bucket.
func (w *Writer) strays(ctx context.Context, serial int) ([]bucket.Change, error) {
	b, routing := w.buckets[serial], w.Routing()
	meta := b.Meta()
	if !w.stepOpen || meta.Copies.Move != w.manifest.Move.Number {
		return nil, nil
	}
	// A copy added its original's tally. An intact one says what that was, even if the
	// original is missing, or has been overwritten while this bucket was.
	var deletes []bucket.Change
	originals := map[int][][]byte{}
	err := b.Scan(ctx, w.copied(serial), func(key, value []byte) bool {
		switch {
		case !w.IsStray(routing, serial, key):
		case record.Intact(key, value):
			deletes = append(deletes, bucket.Change{Op: backend.Op{Key: bytes.Clone(key)}, Delta: record.Tally{}.Minus(record.TallyOf(key, value))})
		default:
			originals[routing.Bucket(key)] = append(originals[routing.Bucket(key)], bytes.Clone(key))
		}
		return true
	})
	if err != nil {
		return nil, err
	}
	for source, keys := range originals {
		err := w.buckets[source].GetMany(ctx, keys, func(i int, value []byte) {
			deletes = append(deletes, bucket.Change{Op: backend.Op{Key: keys[i]}, Delta: record.Tally{}.Minus(record.TallyOf(keys[i], value))})
		})
		if err != nil {
			return nil, err
		}
	}
	slices.SortFunc(deletes, func(a, b bucket.Change) int { return bytes.Compare(a.Key, b.Key) })
	return deletes, nil
}
