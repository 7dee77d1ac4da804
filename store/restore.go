package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/backup"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/shard"
)

// Restore makes a new store at location from a backup, and leaves it closed. The
// options may give it any shape and engine; by default it has the backed-up
// store's bucket count, weights, tokens and separator, Badger or Pebble if it had that, and
// is spread. The options that opened that store open the new one.
//
// Records keep their IDs. Those that were given out after the backup are given out
// again, and the logger is told from which one on.
//
// Like [Open], it refuses a location whose disk is not mounted, and one
// that the buckets of another store in the Locations name as their home.
//
// A backup that is cut short or damaged gives [ErrCorrupt], and leaves no store. Nor
// does a reader that panics, or that blocks until ctx is done; its last Read is then
// left to end by itself. What a crash leaves cannot be opened, and the next Restore
// replaces it.
func Restore(ctx context.Context, location string, backup io.Reader, options *Options) error {
	return failed("restore to", location, restore(ctx, location, backup, options))
}

func restore(ctx context.Context, location string, r io.Reader, options *Options) error {
	s, err := newOpener(location, options)
	if err != nil {
		return err
	}
	defer s.Log.Flush()
	in, err := backupfile.NewReader(backup.Interruptible(ctx, r))
	if err != nil {
		return err
	}
	next, err := s.fillAsOf(ctx, 0, manifest.ID{}, in.Header, in.Each)
	if err == nil && in.Header.Records {
		s.Logger.Warn("ringshard: any record IDs given out since the backup will be given out again", "store", s.Places.Home(), "next", uint64(next))
	}
	return err
}

// fillAsOf is fill for a source of a past instant, which is as in [backup.Lapse].
func (s *opener) fillAsOf(
	ctx context.Context, instant int64, former manifest.ID, like backupfile.Header, from backup.Source,
) (shard.Label, error) {
	lapse := backup.Lapse{Instant: instant, Now: s.options.now, Keep: s.options.KeepExpired}
	next, err := s.fill(ctx, former, like, lapse.Over(from), &VerifyReport{})
	if err == nil && lapse.Met && !lapse.Keep {
		s.Logger.Warn("ringshard: keys that have expired since the restored instant are hidden; to read them, restore with KeepExpired",
			"store", s.Places.Home())
	}
	return next, err
}

// fill makes a store from a source, whole or not at all, and counts it in report. It
// returns the next record ID. The source may panic. The new store may take a home that the
// buckets of the store former name, since that one stands elsewhere or is lost.
func (s *opener) fill(
	ctx context.Context, former manifest.ID, like backupfile.Header, from backup.Source, report *VerifyReport,
) (next shard.Label, err error) {
	design, err := s.designLike(like)
	if err != nil {
		return 0, err
	}
	if err := s.ClaimNew(ctx, func() error { return s.Site().CheckVacant(ctx, design, like.Mounts, former) }); err != nil {
		return 0, err
	}
	defer func() { err = s.Release(err) }()
	remains, err := s.ReadManifest(ctx)
	switch {
	case err == nil && remains.State != manifest.Creating && remains.State != manifest.Filling, errors.Is(err, ErrCorrupt):
		return 0, fmt.Errorf("a store %w there: give a new location", backend.ErrExist)
	case err != nil && !errors.Is(err, ErrNoStore):
		return 0, err
	}
	m, err := s.Create(ctx, remains, design, manifest.Filling)
	if err != nil {
		return 0, err
	}
	whole := false
	defer func() {
		if !whole || err != nil {
			err = errors.Join(err, buckets.Destroy(context.WithoutCancel(ctx), s.Config, m))
		}
	}()
	s.Memory -= s.Memory / 4 // which is the source's, for what it reads ahead
	parts, err := s.Start(ctx, m)
	if err != nil {
		return 0, err
	}
	defer func() { err = cmp.Or(err, parts.ShutDown()) }()
	if next, err = backup.Fill(ctx, from, &parts.Shape, &parts.Encoder, parts.Pipeline.NewLoader()); err == nil {
		err = parts.Checkpoint(ctx)
	}
	if err == nil {
		err = report.finish(ctx, parts)
	}
	if err == nil {
		err = parts.Buckets.Ready(ctx, next)
	}
	whole = err == nil
	return next, err
}

// designLike returns the manifest of a new store. What the options leave open is as in like.
func (s *opener) designLike(like backupfile.Header) (*manifest.Manifest, error) {
	o := &s.options
	if o.ReadOnly {
		return nil, ErrReadOnly
	}
	s.Relaxed = true // nothing counts until the last checkpoint
	o.Buckets, o.Separator = cmp.Or(o.Buckets, like.Buckets), cmp.Or(o.Separator, string(like.Separator))
	o.Tokens = cmp.Or(o.Tokens, min(like.Tokens, MaxTokens))
	if o.Window == 0 && o.First == 0 && like.Base < shard.Label(max(o.Buckets, 0)) {
		o.First = int(like.Base)
	}
	o.Ordered = o.Ordered || (like.Ordered && !o.Unordered)
	shape, err := o.shape(like.Records)
	if err != nil {
		return nil, err
	}
	if like.Records {
		shape.Base = like.Base
	}
	if !locator.IsURL(s.Places.Home()) {
		o.Engine = cmp.Or(o.Engine, backup.Engine(like))
	}
	design, err := buckets.Design(s.Places, shape, o.Engine, o.Locations)
	if err == nil {
		backup.Inherit(design, like)
	}
	return design, err
}
