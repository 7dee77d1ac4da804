package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/ringshard/ringshard/internal/mover"
	"github.com/ringshard/ringshard/rebalance"
)

func request(move rebalance.Move, options *rebalance.Options) mover.Request {
	if options == nil {
		return mover.Request{Move: move}
	}
	return mover.Request{Move: move, Options: *options}
}

// Rebalance runs a move to its end, beside reads and writes. Spread, Expand and
// the like are shorthands for it.
//
// If it fails or is cancelled, the store is fully usable and keeps its progress;
// call it again, or Resume, to go on. Until then any other move is refused with
// [rebalance.ErrUnfinished]. Once the move is done, repeating it does nothing.
//
// If the unfinished move is the policy's, Rebalance finishes that first, with the
// options' Rate and Progress.
func (c *shared) Rebalance(ctx context.Context, move rebalance.Move, options *rebalance.Options) (report rebalance.Report, err error) {
	if move.Kind == rebalance.Rebuild && move.Buckets != 0 {
		return report, errors.New("a rebuild takes bucket IDs, and no number of buckets")
	} else if move.Kind == rebalance.Rebuild {
		return c.Rebuild(ctx, move.IDs, options)
	}
	defer c.core.Opener.Log.Flush()
	if err = c.core.Writable(ctx); err == nil && move.Kind == rebalance.Compact {
		err = c.core.Sweeper.Sweep(ctx)
	}
	if err == nil {
		warnOfUnusedInMove(c.core.Opener, c.core.Buckets.View().Manifest, request(move, options))
		report, err = c.core.Move(ctx, request(move, options))
	}
	if err != nil {
		return report, fmt.Errorf("%s: %w", move, c.core.CountDamage(err))
	}
	return report, nil
}

// Plan says what Rebalance would do, without doing it. It reads the keys that would move.
func (c *shared) Plan(ctx context.Context, move rebalance.Move, options *rebalance.Options) (plan rebalance.Plan, err error) {
	if err = cmp.Or(c.core.CatchUpIfAble(ctx), c.core.Buckets.View().Whole()); err == nil {
		plan, err = c.core.Plan(ctx, request(move, options))
	}
	if err = cmp.Or(c.core.Opener.Home.Owned(), err); err != nil {
		return rebalance.Plan{}, fmt.Errorf("plan to %s: %w", move, c.core.CountDamage(err))
	}
	return plan, nil
}

// Spread takes the store from its window to all of its buckets. Only the tokens
// that belong outside the window move, once.
func (c *shared) Spread(ctx context.Context, options *rebalance.Options) (rebalance.Report, error) {
	return c.Rebalance(ctx, rebalance.Move{Kind: rebalance.Spread}, options)
}

// Expand grows the store so that label l is in bucket l mod buckets, whether it
// has been spread or not. That can move most of the data; see Resize.
func (c *shared) Expand(ctx context.Context, buckets int, options *rebalance.Options) (rebalance.Report, error) {
	return c.Rebalance(ctx, rebalance.Move{Kind: rebalance.Expand, Buckets: buckets}, options)
}

// Resize changes the number of buckets, up or down, and moves the fewest labels
// that leave each bucket its share. Going down, it removes the last buckets.
func (c *shared) Resize(ctx context.Context, buckets int, options *rebalance.Options) (rebalance.Report, error) {
	return c.Rebalance(ctx, rebalance.Move{Kind: rebalance.Resize, Buckets: buckets}, options)
}

// Balance evens out the buckets' bytes, by their weights if they have any. It reads every
// key, and swaps heavy labels for light ones until no bucket is 2% over its share or no swap
// would help. The report names any part that is too large for a bucket. The store must be spread.
func (c *shared) Balance(ctx context.Context, options *rebalance.Options) (rebalance.Report, error) {
	return c.Rebalance(ctx, rebalance.Move{Kind: rebalance.Balance}, options)
}

// Drain deals the labels of the bucket with an ID to the others, and removes it.
func (c *shared) Drain(ctx context.Context, id int, options *rebalance.Options) (rebalance.Report, error) {
	return c.Rebalance(ctx, rebalance.Move{Kind: rebalance.Drain, IDs: []int{id}}, options)
}

// Relocate moves the buckets with these IDs, or all if there are none, to the
// options' Engine, Locations or both.
func (c *shared) Relocate(ctx context.Context, ids []int, options *rebalance.Options) (rebalance.Report, error) {
	return c.Rebalance(ctx, rebalance.Move{Kind: rebalance.Relocate, IDs: ids}, options)
}

// Compact rewrites the buckets with these IDs, or all if there are none, to give
// back the space that moves and deletes have freed. First it deletes the keys that
// have expired. It needs room for a copy of
// their data, and it rewrites them each time that it is called.
func (c *shared) Compact(ctx context.Context, ids []int, options *rebalance.Options) (rebalance.Report, error) {
	return c.Rebalance(ctx, rebalance.Move{Kind: rebalance.Compact, IDs: ids}, options)
}

// Resume goes on with the unfinished move, if there is one. That keeps its rate,
// unless the options give another or [rebalance.Unlimited].
func (c *shared) Resume(ctx context.Context, options *rebalance.Options) (rebalance.Report, error) {
	return c.Rebalance(ctx, rebalance.Move{Kind: rebalance.Resume}, options)
}

// Abort takes the unfinished move, if there is one, back to the layout that it
// started from, and keeps the writes made meanwhile. An abort is a move too, and
// can be resumed. It keeps the rate of the move, unless the options give another.
func (c *shared) Abort(ctx context.Context, options *rebalance.Options) (rebalance.Report, error) {
	return c.Rebalance(ctx, rebalance.Move{Kind: rebalance.Abort}, options)
}

// SetMoveRate changes the limit of the running move, in bytes a second; 0 or less
// lifts it. The move keeps that limit when it is resumed or aborted. It reports
// whether a move is running; if none is, it changes nothing.
func (c *shared) SetMoveRate(bytesPerSecond int64) bool {
	return c.core.Mover.SetRate(max(bytesPerSecond, 0))
}

// StopMove makes the call that is running a move return [rebalance.ErrStopped]
// after its present step. It reports whether there was one.
func (c *shared) StopMove() bool {
	moving, rebuilding := c.core.Mover.Stop(), c.core.Rebuilder.Stop()
	return moving || rebuilding
}
