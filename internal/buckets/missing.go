package buckets

// A partial store goes on without the buckets that it cannot reach, which are Away or Barred.
// No move takes a step meanwhile, so their keys stay the same ones.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/placement"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/shard"
)

// An unavailableError is [backend.ErrUnavailable] in other words. It hides the kind of its
// cause, so that nobody takes a missing bucket for a damaged record.
type unavailableError string

func (e unavailableError) Error() string      { return string(e) }
func (unavailableError) Is(target error) bool { return target == backend.ErrUnavailable }

// Absences lets a store go on without some of its buckets: missing ones here, and waived
// ones in waived.go. The write lock guards it.
type Absences struct {
	w             *Writer
	archivedBelow uint64        // the archive is known to have all earlier epochs
	trouble       chan struct{} // ready once a bucket has failed a call
}

var errBarred = fmt.Errorf("%w: the store has gone on without it, so what its disk holds is out of date", backend.ErrCorrupt)

// doWithout opens the store without some buckets, given with their causes, if it may.
func (a *Absences) doWithout(lost map[int]error) error {
	refusal := a.waive(lost)
	switch {
	case refusal == nil:
		return nil
	case a.w.manifest.Before(2) && a.w.manifest.Move != nil: // no cursor is mirrored
		return refusal
	case !a.w.Partial:
		return fmt.Errorf("%w; to serve the other buckets and rebuild this one from the archive, "+
			"open the store with Options.Partial, or --partial", refusal)
	}
	for serial, cause := range lost {
		if a.w.State(serial) != Waived {
			delete(lost, serial)
			if err := a.goWithout(serial, cause); err != nil {
				return err
			}
		}
	}
	return a.waive(lost)
}

// lastKnown returns what the manifest knows of the meta record of an absent bucket.
func lastKnown(m *manifest.Manifest, entry *manifest.Bucket) bucket.Meta {
	return bucket.Meta{Header: bucket.Header{Store: m.Shape.ID, Serial: uint64(entry.Serial), Records: m.Shape.Records, Commit: entry.Commit}}
}

// goWithout gives a missing bucket its stand-in.
func (a *Absences) goWithout(serial int, cause error) error {
	if _, err := a.w.after(serial, unreachable); err != nil {
		return err
	}
	m := a.w.manifest
	entry := m.Bucket(serial)
	location, err := placement.Locate(a.w.Places, m.Shape.ID, *entry)
	if err != nil {
		return err
	}
	meta := lastKnown(m, entry)
	if m.Move != nil && entry.Cursor != nil {
		meta.Move, meta.Cursor = m.Move.Number, entry.Cursor
	}
	if mirror := m.MirrorOf(serial); mirror != nil {
		meta.Tally = mirror.Tallies[serial]
	}
	cause = cmp.Or(errors.Unwrap(cause), cause) // without the bucket's name
	b := bucket.ForMissing(meta, entry.ID, location, unavailableError(fmt.Sprintf("unavailable until it is back or rebuilt (%v)", cause)))
	b.Place = entry.Place
	a.w.buckets[serial] = b
	a.w.Logger.Error("ringshard: a bucket is missing, and the store goes on without it", "error", b.Missing())
	return nil
}

// Whole returns an error that names a missing bucket, if there is one.
func (v *View) Whole() error {
	if len(v.Missing) == 0 {
		return nil
	}
	return v.Buckets[v.Missing[0]].Missing()
}

// Takes refuses a write that reaches a missing bucket. It has ops, and appends records from an ID on.
func (v *View) Takes(ops []backend.Op, first shard.Label, appends int) error {
	for _, op := range ops {
		if record.IsRangeDelete(op) {
			return v.Whole()
		}
		if err := v.Buckets[v.Routing.Bucket(op.Key)].Missing(); err != nil {
			return err
		}
	}
	for id := first; id < first+shard.Label(appends); id++ {
		if err := v.Buckets[v.Routing.Bucket(record.Key(id, nil))].Missing(); err != nil {
			return err
		}
	}
	return nil
}

// CheckMovable refuses to change the routing while a bucket is missing or being rebuilt.
func (a *Absences) CheckMovable() error {
	for _, b := range a.w.Roster.successors {
		return unavailableError(fmt.Sprintf("bucket %d is being rebuilt: try again once that is done", b.ID))
	}
	return a.w.View().Whole()
}

// An unarchivedError stops work that would let go of something before the archive is
// known to have all up to the end of an epoch.
type unarchivedError struct {
	epoch uint64
	error // the missing bucket's
}

func (e *unarchivedError) Unwrap() error { return e.error }

func (a *Absences) needArchived(epoch uint64, serial int) error {
	if epoch < a.archivedBelow {
		return nil
	}
	return &unarchivedError{epoch, a.w.buckets[serial].Missing()}
}

// WithArchive runs work that writes to the buckets. If that has to wait for the archive,
// it calls await with no lock held, and then runs it again.
func (s *Set) WithArchive(ctx context.Context, await func(context.Context, uint64) error, work func() error) error {
	for {
		var need *unarchivedError
		if err := work(); !errors.As(err, &need) {
			return err
		}
		if err := await(ctx, need.epoch); err != nil {
			return fmt.Errorf("%w; its writes must reach the archive first: %w", need, err)
		}
		if err := s.WithWriteLock(ctx, func(w *Writer) error {
			w.Absences.archivedBelow = max(w.Absences.archivedBelow, need.epoch+1)
			return nil
		}); err != nil {
			return err
		}
	}
}

// bar comes before a checkpoint drops a write to some missing buckets.
func (a *Absences) bar(ctx context.Context, serials ...int) error {
	for _, serial := range serials {
		if entry := a.w.manifest.Bucket(serial); entry.Barred && entry.Through == a.w.manifest.Epoch && a.w.manifest.Epoch < a.archivedBelow {
			continue
		}
		if err := a.needArchived(a.w.manifest.Epoch, serial); err != nil {
			return err
		}
		next := a.w.manifest.Clone()
		next.Bucket(serial).Through = next.Epoch
		if err := a.w.Advance(next, serial, MissedWrite); err != nil {
			return err
		}
		if err := a.w.Save(ctx, next); err != nil {
			return err
		}
		a.w.Publish(a.w.View().Routing.Cursors)
	}
	return nil
}

// dropMissing takes the missing buckets out of a checkpoint's routed ops.
func (a *Absences) dropMissing(ctx context.Context, routed map[int][]backend.Op) error {
	v := a.w.View()
	for _, serial := range v.Missing {
		// If it came back with an older cursor, a write to what it has given away would pass for a stray.
		given := func(op backend.Op) bool { return v.Routing.Origin(op.Key, v.Routing.Keyspace.Label(op.Key)) == serial }
		missed := len(routed[serial]) > 0
		for _, ops := range routed {
			missed = missed || (a.w.manifest.Bucket(serial).Ahead && slices.ContainsFunc(ops, given))
		}
		if delete(routed, serial); missed {
			if err := a.bar(ctx, serial); err != nil {
				return err
			}
		}
	}
	return nil
}

// isOutage reports whether an error may mean that a bucket no longer works at all.
func isOutage(err error) bool {
	return err != nil && !slices.ContainsFunc([]error{
		context.Canceled, context.DeadlineExceeded, backend.ErrClosed, backend.ErrNoSpace, backend.ErrNotOwner, backend.ErrTooLarge,
		syscall.ENOMEM, syscall.EMFILE, syscall.ENFILE,
	}, func(other error) bool { return errors.Is(disk.Unflatten(err), other) })
}

// watch lists the missing buckets of a view that is about to be published, and has the others report failures.
func (a *Absences) watch(v *View) {
	for _, serial := range v.Serials {
		if b := v.Buckets[serial]; b.Missing() != nil {
			v.Missing = append(v.Missing, serial)
		} else if a.w.Partial && b.Failed == nil && b.Present() {
			b.Failed = a.suspect
		}
	}
}

// keepLastCopies holds back the removal of strays whose originals are missing, until the archive has them.
func (a *Absences) keepLastCopies(strays []bucket.Change) error {
	v := a.w.View()
	for _, serial := range v.Missing {
		if slices.ContainsFunc(strays, func(c bucket.Change) bool { return v.Routing.Bucket(c.Key) == serial }) {
			if err := a.needArchived(min(a.w.manifest.Bucket(serial).Through, a.w.manifest.Epoch-1), serial); err != nil {
				return err
			}
		}
	}
	return nil
}

// suspect sees each error of a partial store's buckets.
func (a *Absences) suspect(err error) error {
	if _, known := errors.AsType[unavailableError](err); known || !isOutage(err) {
		return err
	}
	select {
	case a.trouble <- struct{}{}:
	default:
	}
	if errors.Is(err, backend.ErrCorrupt) || errors.Is(err, backend.ErrUnavailable) {
		return err
	}
	return fmt.Errorf("%w: %w", unavailableError("unavailable"), err)
}

// Trouble returns a channel that is ready once a bucket of a partial store has failed a call.
func (s *Set) Trouble() <-chan struct{} { return s.writer.Absences.trouble }

// Probe goes on without the buckets whose files are gone and, if thorough, those that do
// not answer. It reports whether there were any.
func (a *Absences) Probe(ctx context.Context, thorough bool) (found bool) {
	for _, serial := range a.w.manifest.InUse() {
		b := a.w.buckets[serial]
		if b == nil || !b.Present() || a.w.manifest.Bucket(serial).Commit == 0 {
			continue
		}
		err := b.CheckFiles(ctx)
		if err == nil && thorough {
			err = a.ping(ctx, b)
		}
		found = a.giveUp(ctx, serial, err) || found
	}
	return found
}

// ping tries a read, and a write if the last one failed.
func (a *Absences) ping(ctx context.Context, b *bucket.Bucket) error {
	err := b.Ping(ctx)
	if err == nil && b.LastCommitFailed() {
		err = b.Commit(ctx, a.w.manifest.Generation, nil, nil)
	}
	return err
}

// giveUp replaces an open bucket by a stand-in, if cause is an outage.
func (a *Absences) giveUp(ctx context.Context, serial int, cause error) bool {
	b := a.w.buckets[serial]
	if !isOutage(cause) || ctx.Err() != nil || a.w.Home.Owned() != nil {
		return false
	}
	a.w.manifest, a.w.unsaved = a.w.manifest.Clone(), !a.w.ReadOnly
	entry := a.w.manifest.Bucket(serial)
	entry.Commit, entry.Empty = max(entry.Commit, b.Durable()), entry.Empty && b.Meta().Tally.Keys == 0
	if a.w.midEpoch { // the checkpoint under way may not come to it again
		entry.Through = a.w.manifest.Epoch
	}
	if a.goWithout(serial, cause) != nil {
		return false
	}
	// After a failed step, only the view's cursors are known to be right for the other sources.
	cursors := map[int][]byte{}
	maps.Copy(cursors, a.w.View().Routing.Cursors)
	cursors[serial] = entry.Cursor
	a.w.Publish(cursors)
	_ = b.Close() // it is known to fail
	return true
}

// Readmit takes back the missing buckets that work again, and have missed no write.
func (s *Set) Readmit(ctx context.Context) {
	v := s.View()
	for _, serial := range v.Missing {
		// A dead server is slow to refuse, so no lock is held.
		b, err := s.Config().openListed(ctx, v.Manifest, *v.Manifest.Bucket(serial))
		if err == nil && s.WithWriteLock(ctx, func(w *Writer) error { return w.Absences.readmit(ctx, serial, b) }) != nil {
			_ = b.Close() // it stays missing
		}
	}
}

func (a *Absences) readmit(ctx context.Context, serial int, b *bucket.Bucket) error {
	if a.w.buckets[serial] == nil || len(a.w.Roster.successors) > 0 { // it has been rebuilt, or may be
		return errBarred
	}
	_, err := a.w.after(serial, returned)
	if err == nil {
		err = Check(a.w.manifest, b, *a.w.manifest.Bucket(serial))
	}
	if err == nil && !a.w.ReadOnly {
		if err = a.w.Roster.fence(ctx, b); err == nil {
			err = b.Commit(ctx, a.w.manifest.Generation, nil, nil)
		}
	}
	if err != nil {
		return err
	}
	a.w.buckets[serial], a.w.stepOpen = b, a.w.manifest.Move != nil
	a.w.Publish(a.w.Cursors())
	a.w.Logger.Info("ringshard: a missing bucket is back", "bucket", b.ID, "location", b.Location)
	return nil
}

// ToRebuild returns the serial numbers of the buckets that a rebuild of some IDs
// means. No IDs means all that are missing. While a move replaces a bucket, two have
// its ID, and if only one of those is gone, the other is left alone.
func (a *Absences) ToRebuild(ctx context.Context, ids []int) (serials []int, err error) {
	var all []int
	gone := map[int]bool{} // by ID
	works := func(b *bucket.Bucket) bool { return b.Present() && b.CheckFiles(ctx) == nil }
	for _, serial := range a.w.manifest.InUse() {
		id, b := a.w.manifest.Bucket(serial).ID, a.w.buckets[serial]
		if all = append(all, id); b == nil || (len(ids) > 0 && !slices.Contains(ids, id)) {
			continue
		}
		// One that takes no commit would keep all others from being written.
		if b.Present() && b.LastCommitFailed() {
			a.giveUp(ctx, serial, a.ping(ctx, b))
		}
		serials, gone[id] = append(serials, serial), gone[id] || !works(a.w.buckets[serial])
	}
	for _, id := range ids {
		if !slices.Contains(all, id) {
			return nil, fmt.Errorf("there is no bucket %d: use one of %v", id, slices.Compact(slices.Sorted(slices.Values(all))))
		}
	}
	return slices.DeleteFunc(serials, func(serial int) bool {
		b := a.w.buckets[serial]
		return (len(ids) == 0 || gone[b.ID]) && works(b)
	}), ctx.Err()
}
