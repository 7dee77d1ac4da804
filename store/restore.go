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

// fill makes a store from a source, whole or not at all, and counts it in report.
func fill(ctx context.Context, location string, options *Options, like backupfile.Header, from backup.Source, report *VerifyReport) error {
	s, err := newOpener(location, options)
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
		var next shard.Label
		if next, err = backup.Fill(ctx, from, &c.shape, &c.encoder, c.pipeline.NewLoader()); err == nil {
			err = c.Checkpoint(ctx)
		}
		if err == nil {
			err = report.finish(ctx, c)
		}
		if err == nil {
			err = c.buckets.Ready(ctx, next)
		}
		err = cmp.Or(err, c.shutDown())
	}
	if err != nil {
		err = errors.Join(err, buckets.Destroy(context.WithoutCancel(ctx), s.Config, m))
	}
	return s.release(err)
}

func (s *opener) designLike(like backupfile.Header) (*manifest.Manifest, error) {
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
	return buckets.Design(s.Places, shape, o.Engine, o.Locations)
}
