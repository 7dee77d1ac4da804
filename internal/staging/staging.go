// Package staging puts new buckets in the place of some that are in use. A load does that to
// all of them (replacement.go), and a rebuild to one at a time (successor.go). Both go this way:
//
//  1. The manifest lists the new bucket, under a serial number of its own, before it is created.
//     No layout uses it, so no reader or checkpoint knows of it.
//  2. The caller fills it, with no lock held.
//  3. readBack reads all of it, and the caller compares that with what it should hold.
//  4. swap puts it in the old one's place in every layout, with one save of the manifest.
//
// Until that save the old bucket is untouched, and after it the old one is marked for removal.
// So a crash leaves one of the two in force, and neither can be taken for the other.
package staging

import (
	"context"
	"errors"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/headroom"
)

// A staged bucket is open, and waits to replace another.
type staged struct {
	bucket   *bucket.Bucket
	serial   int
	replaces int // the serial number of the old bucket
}

// create makes a bucket that the manifest lists.
func create(ctx context.Context, w *buckets.Writer, serial, replaces int) (staged, error) {
	made, err := w.Roster.Make(ctx, serial)
	return staged{made[serial], serial, replaces}, err
}

// Tally returns the tally of what it holds so far.
func (s staged) Tally() record.Tally { return s.bucket.Meta().Tally }

// occupant describes it to package headroom.
func (s staged) occupant(m *manifest.Manifest) headroom.Bucket {
	return headroom.Bucket{Serial: s.serial, Location: s.bucket.Location, Engine: backend.TraitsOf(m.Bucket(s.serial).Engine), Open: s.bucket}
}

// walk visits all records, and calls pause after each piece of about so many bytes.
func (s staged) walk(ctx context.Context, piece int, visit func(key, value []byte, intact bool), pause func() error) error {
	audit := s.bucket.Audit()
	defer audit.Close()
	for !audit.Done {
		if err := audit.Advance(ctx, piece, visit); err != nil {
			return err
		}
		if err := pause(); err != nil {
			return err
		}
	}
	return nil
}

// readBack returns the tally of the records that count, which with a nil test are all of them.
// If a record fails its checksum, damaged names it.
func (s staged) readBack(ctx context.Context, piece int, counts func(key []byte) bool) (found record.Tally, damaged, err error) {
	err = s.walk(ctx, piece, func(key, value []byte, intact bool) {
		if !intact {
			damaged = s.bucket.Damaged(key)
		} else if counts == nil || counts(key) {
			found = found.Plus(record.TallyOf(key, value))
		}
	}, func() error { return nil })
	return found, damaged, err
}

// A swap is the next manifest, and the buckets that come into force with it.
type swap struct {
	w        *buckets.Writer
	next     *manifest.Manifest
	incoming map[int]*bucket.Bucket // by the serial number of the bucket that each replaces
}

// prepareSwap changes nothing yet. The fate is what befalls the old buckets.
func prepareSwap(ctx context.Context, w *buckets.Writer, fate buckets.Event, all ...staged) (*swap, error) {
	s := &swap{w, w.Manifest().Clone(), map[int]*bucket.Bucket{}}
	for _, b := range all {
		if err := b.bucket.CheckFiles(ctx); err != nil {
			return nil, err
		}
		if err := errors.Join(w.Advance(s.next, b.replaces, fate), w.Advance(s.next, b.serial, buckets.Installed)); err != nil {
			return nil, err
		}
		s.next.Substitute(b.replaces, b.serial)
		s.incoming[b.replaces] = b.bucket
	}
	return s, nil
}

// commit puts the new buckets in force, and returns the old ones, still open.
func (s *swap) commit(ctx context.Context) (map[int]*bucket.Bucket, error) {
	old := map[int]*bucket.Bucket{}
	for serial := range s.incoming {
		old[serial] = s.w.Bucket(serial)
	}
	if err := s.w.Swap(ctx, s.next, s.incoming); err != nil {
		return nil, err
	}
	return old, nil
}
