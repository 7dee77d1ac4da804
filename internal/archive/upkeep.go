package archive

// A full archive never gives up anything that Retain promises or a rebuild needs. Pruning is its
// only source of room, and pruning needs a newer base to go up to. So:
//
//   - The log waits for a base while there is still room for one (sender.go).
//   - Once the archive is full, it is pruned, and the parts of unfinished bases are removed.
//   - If one base is left, and the log outweighs it, a new one goes ahead of the log, into what room
//     there is. The spool keeps the frames between the two, until the log takes them or Retain passes.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/ringshard/ringshard/backend"
)

const (
	// A base that has failed is tried again after minBaseRetry, and then ever later.
	minBaseRetry, maxBaseRetry = 200 * time.Millisecond, 5 * time.Minute
	pruneEvery                 = 10 * time.Minute
)

func isFull(err error) bool { return errors.Is(err, backend.ErrNoSpace) }

// adviseIfFull adds the ways out to the error of a full archive.
func adviseIfFull(err error) error {
	if !isFull(err) {
		return err
	}
	return fmt.Errorf("%w; make room, give the store a shorter Retain or another archive, "+
		"or empty this one and make it anew with RenewArchive or 'ringshard archive renew'", err)
}

// mayGetRoom reports whether room is being made, or has yet to be tried once more than a count.
func (st *state) mayGetRoom(clearings int) bool {
	return st.clearing || (isFull(st.logErr) && st.connected && st.holds == 0 && st.clearings == clearings)
}

// logSinceBase returns the weight of the log since the newest base, which must exist.
func (st *state) logSinceBase() int64 { return st.head.Volume - st.base.Volume }

// outweighsBase reports whether a base may be made, and the log with some more bytes would be larger than the last.
func (st *state) outweighsBase(more int64) bool {
	return st.whole() && st.holds == 0 && st.has(st.base.Mark.Frames) && st.logSinceBase()+more > st.base.Size
}

// An upkeep decides when to make a base and when to prune, and does one at a time. Only the growth
// of the log brings on either, or a write that finds no room, so an idle store sends nothing.
type upkeep struct {
	*env
	bases  baseMaker
	pruner pruner

	// prunedTo is the head at the last pruning, which ended at prunedAt.
	prunedTo head
	prunedAt time.Time
}

func newUpkeep(e *env, source Source, notary *notary) *upkeep {
	return &upkeep{env: e, bases: baseMaker{e, source, notary}, pruner: pruner{e}, prunedTo: e.monitor.now().head}
}

// baseDue reports whether a base should be begun now.
func (u *upkeep) baseDue(st *state) bool {
	if !st.has(0) || st.logErr != nil || st.holds > 0 {
		return false
	}
	if st.needsBase() {
		return true
	}
	// A small store would get one base after another, so it waits for some more
	// log, unless that keeps the archive from being pruned.
	retain := u.config.Archive.Retain
	aged := retain > 0 && st.head.Time-st.base.Time > retain && st.head.To != st.base.Mark
	return st.outweighsBase(0) && (st.logSinceBase() > 8*u.config.pieceSize() || aged)
}

func (u *upkeep) pruningDue(st *state) bool {
	every := min(pruneEvery, time.Duration(u.config.Archive.Retain)/4) // 0 if all is kept
	switch {
	case !st.connected || st.holds > 0:
		return false
	case isFull(st.logErr) && st.hurrying > 0:
		return time.Since(u.prunedAt) > 2*minRetry
	case isFull(st.logErr):
		return time.Since(u.prunedAt) > max(cmp.Or(every, pruneEvery), maxRetry)
	}
	grown := every > 0 && st.head.number != u.prunedTo.number && st.head.Time-u.prunedTo.Time > int64(every)
	return st.whole() && (grown || st.baseErr != nil)
}

// atRest reports whether no base is on its way, or about to be.
func (u *upkeep) atRest(st *state) bool { return !st.basing && (st.baseErr != nil || !u.baseDue(st)) }

func (u *upkeep) run(ctx context.Context) {
	retries := backoff.ExponentialBackOff{InitialInterval: minBaseRetry, Multiplier: 2, MaxInterval: maxBaseRetry}
	for ctx.Err() == nil {
		st, err := u.monitor.until(ctx, func(st *state) bool { return st.cramped || u.baseDue(st) || u.pruningDue(st) })
		if err != nil {
			return
		}
		err = u.round(ctx, st)
		u.monitor.update(func(st *state) {
			st.basing = false
			if ctx.Err() == nil {
				u.monitor.noteEnd(st, &st.baseErr, err, "the upkeep of the archive's bases")
			}
		})
		if err == nil {
			retries.Reset()
			continue
		}
		sleep(ctx, minBaseRetry)
		u.monitor.pause(ctx, retries.NextBackOff()-minBaseRetry, func(st *state) bool { return st.hurrying > 0 })
	}
}

// round makes a base if the state asks for one, and then prunes.
func (u *upkeep) round(ctx context.Context, st state) (err error) {
	switch {
	case u.baseDue(&st):
		err = u.bases.make(ctx, st)
	case st.cramped:
		err = u.tryBase(ctx)
	default:
		u.monitor.update(func(st *state) { st.basing = true })
	}
	u.monitor.update(func(st *state) { st.cramped = false })

	st = u.monitor.now()
	full := isFull(cmp.Or(err, st.logErr))
	switch {
	case err != nil && !full:
		return err
	case full && st.connected:
		err = cmp.Or(err, u.makeRoom(ctx))
	case st.whole():
		err = u.pruner.prune(ctx)
	}
	u.prunedTo, u.prunedAt = st.head, time.Now()
	return err
}

// tryBase makes a base that the archive can do without, so it is no error if that does not fit.
func (u *upkeep) tryBase(ctx context.Context) error {
	if st := u.monitor.now(); st.outweighsBase(u.spool.Pending().Size) {
		if err := u.bases.make(ctx, st); !isFull(err) {
			return err
		}
	}
	return nil
}

// makeRoom does all that can be done for a full archive.
func (u *upkeep) makeRoom(ctx context.Context) error {
	u.monitor.update(func(st *state) { st.clearing = true })
	defer u.monitor.update(func(st *state) {
		st.clearing = false
		st.clearings++
	})
	before := u.monitor.now()
	bases, err := u.pruner.pruneFully(ctx)
	// Another base comes last: when pruning has just freed nothing, and has no base to wait for.
	if st := u.monitor.now(); err != nil || bases != 1 || st.advances != before.advances || !isFull(st.logErr) {
		return err
	}
	return u.tryBase(ctx)
}
