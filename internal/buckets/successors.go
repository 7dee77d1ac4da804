package buckets

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
)

// A successor is a bucket that is Rebuilding. Package staging fills it. Here is what the other
// buckets must know of it: while it is open no key changes buckets, and it is kept while it is of use.

// RoutingDigest changes whenever a key changes buckets, but not when a bucket is replaced.
func (r *Roster) RoutingDigest() uint64 {
	state := struct {
		Moves   uint64
		Cursors []string
	}{Moves: r.w.manifest.Moves}
	if move, cursors := r.w.manifest.Move, r.w.Cursors(); move != nil {
		state.Cursors = []string{}
		for _, serial := range move.Sources {
			state.Cursors = append(state.Cursors, fmt.Sprintf("%x", cursors[serial]))
		}
	}
	data, _ := json.Marshal(state) // it has nothing that can fail
	return xxhash.Sum64(data)
}

// Resumable reports whether an entry is an unfinished successor that is still of use.
func (r *Roster) Resumable(entry manifest.Bucket) bool {
	progress := entry.Rebuild
	if progress == nil {
		return false
	}
	return r.successors[entry.Serial] != nil || progress.Routing == r.RoutingDigest() && r.w.manifest.Uses(progress.Of)
}

func (r *Roster) beingReplaced(serial int) bool {
	return slices.ContainsFunc(r.w.manifest.Buckets, func(entry manifest.Bucket) bool {
		return entry.Rebuild != nil && entry.Rebuild.Of == serial
	})
}

// Reopen opens an unfinished successor.
func (r *Roster) Reopen(ctx context.Context, entry manifest.Bucket) (*bucket.Bucket, error) {
	b, err := r.w.openBucket(ctx, r.w.manifest, entry, false)
	if err != nil {
		return nil, err
	}
	if err = Check(r.w.manifest, b, entry); err == nil {
		err = r.fence(ctx, b)
	}
	if err == nil { // a killed process's last commit can be visible without being durable
		err = b.Commit(ctx, r.w.manifest.Generation, nil, nil)
	}
	if err != nil {
		return nil, errors.Join(err, b.Close())
	}
	return b, nil
}

// Hold takes charge of an open successor, and holds off moves until Release.
func (r *Roster) Hold(serial int, b *bucket.Bucket) {
	r.successors[serial] = b
	r.w.Publish(r.w.View().Routing.Cursors) // its limits apply to writes from now on
}

// Release closes the successors that are not installed, and lets moves go on.
func (r *Roster) Release(ctx context.Context) error {
	err := CloseAll(r.successors)
	clear(r.successors)
	r.w.Publish(r.w.View().Routing.Cursors)
	r.RemoveRetired(ctx)
	return err
}
