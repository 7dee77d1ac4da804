package store

import (
	"context"
	"fmt"

	"github.com/ringshard/ringshard/rebalance"
)

// Rebuild makes the buckets with these IDs anew from the archive, or all that are
// missing if there are none, beside reads and writes. See [Options.Partial]. A damaged
// bucket need not be missing, and serves until its replacement is ready.
//
// The new buckets go to the options' Locations and Engine, by default the old ones'. Each
// is read back, and takes over only if it matches the tally of the old one. Otherwise, or
// if the archive lacks a piece, the error wraps [ErrCorrupt]. The report counts what the
// new buckets hold.
//
// If it fails or is cancelled, or the process dies, it keeps its progress; call it again to
// go on. Only if it runs out of room on a disk that the store writes to does it give that room
// back. It works while a move is unfinished, but no move runs meanwhile: those calls
// return [ErrUnavailable].
func (c *shared) Rebuild(ctx context.Context, ids []int, options *rebalance.Options) (report rebalance.Report, err error) {
	defer c.core.Opener.Log.Flush()
	if err = c.core.Writable(ctx); err == nil {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(c.core.Closing(), cancel)()
		report, err = c.core.Rebuilder.Rebuild(ctx, ids, request(rebalance.Move{}, options).Options)
	}
	if err != nil && c.core.Closing().Err() != nil {
		err = ErrClosed
	}
	if err != nil {
		return report, fmt.Errorf("%s: %w", rebalance.Move{Kind: rebalance.Rebuild, IDs: ids}, c.core.CountDamage(err))
	}
	return report, nil
}
