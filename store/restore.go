package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/cluster"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/shard"
)

// Restore makes a new store at location from a backup, and leaves it closed. The
// options may give it any shape and engine; by default it has the backed-up
// store's bucket count, tokens and separator, and is spread. Records keep their IDs.
//
// A backup that is cut short or damaged gives [ErrCorrupt], and leaves no store.
// What a crash leaves cannot be opened, and the next Restore replaces it.
func Restore(ctx context.Context, location string, backup io.Reader, options *Options) error {
	in, err := backupfile.NewReader(backup)
	if err == nil {
		err = fill(ctx, location, options, in.Header, in.Each, &VerifyReport{})
	}
	return failed("restore to", location, err)
}

// A source passes stored ops to visit, in order, and returns the next record ID.
type source func(visit func(backend.Op) error) (shard.Label, error)

// fill makes a store from a source, whole or not at all, and counts it in report.
func fill(ctx context.Context, location string, options *Options, like backupfile.Header, from source, report *VerifyReport) error {
	s, err := newSite(location, options)
	if err != nil {
		return err
	}
	design, err := s.designLike(like)
	if err != nil {
		return err
	}
	if err := s.claim(ctx, true); err != nil {
		return err
	}
	remains, err := s.manifest(ctx)
	switch {
	case err == nil && remains.State != manifest.Creating && remains.State != manifest.Filling, errors.Is(err, ErrCorrupt):
		return s.release(fmt.Errorf("a store %w there: give a new location", backend.ErrExist))
	case err != nil && !errors.Is(err, ErrNoStore):
		return s.release(err)
	}
	m, err := s.create(ctx, remains, design, manifest.Filling)
	if err != nil {
		return s.release(err)
	}
	c, err := s.start(ctx, m)
	if err == nil {
		if err = c.fill(ctx, from); err == nil {
			err = report.finish(ctx, c)
		}
		if err == nil {
			err = c.buckets.Ready(ctx, shard.Label(c.visible.Load()))
		}
		err = cmp.Or(err, c.shutDown())
	}
	if err != nil {
		err = errors.Join(err, cluster.Destroy(context.WithoutCancel(ctx), s.Config, m))
	}
	return s.release(err)
}

func (s *site) designLike(like backupfile.Header) (*manifest.Manifest, error) {
	o := &s.options
	if o.ReadOnly {
		return nil, ErrReadOnly
	}
	o.Relaxed = true // nothing counts until the last checkpoint
	o.Buckets, o.Separator = cmp.Or(o.Buckets, like.Buckets), cmp.Or(o.Separator, string(like.Separator))
	o.Tokens = cmp.Or(o.Tokens, min(like.Tokens, MaxTokens))
	if o.Window == 0 && o.First == 0 && like.Base < shard.Label(max(o.Buckets, 0)) {
		o.First = int(like.Base)
	}
	shape, err := o.shape(like.Records)
	if err != nil {
		return nil, err
	}
	if like.Records {
		shape.Base = like.Base
	}
	return cluster.Design(s.Places, shape, o.Engine, o.Locations)
}

func (c *core) fill(ctx context.Context, from source) error {
	l := loader{core: c}
	highest := c.shape.Base
	next, err := from(func(op backend.Op) (err error) {
		switch key := record.UserKey(op.Key); {
		case c.shape.Records:
			highest = max(highest, record.Label(op.Key)+1)
		case op.Value == nil:
			op, err = c.deleteOp(key)
		default:
			op, err = c.putOp(key, record.UserValue(op.Value))
		}
		if err != nil {
			return err
		}
		return l.add(ctx, op)
	})
	if err == nil {
		err = l.flush(ctx)
	}
	if err == nil {
		err = c.Checkpoint(ctx)
	}
	c.visible.Store(uint64(max(next, highest)))
	return err
}
