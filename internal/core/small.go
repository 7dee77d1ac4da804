package core

// This file is what a store does differently if it started small, as the databases of the
// packages with another library's API do: it spreads by itself, and closes without a checkpoint
// while it has little to write. Such programs may open and close it for each operation.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/mover"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/policy"
	"github.com/ringshard/ringshard/rebalance"
)

// SpreadAt is the size from which a store that has started small spreads.
const SpreadAt = policy.SpreadAt

// Private holds the options of a store that have no public name. store.Options embeds it under an unexported alias.
type Private struct {
	startsSmall bool
	folder      disk.Folder
}

func (p *Private) options() *Private { return p }

type privateOptions interface{ options() *Private }

// StartSmall makes a *store.Options create a store on one bucket of its ring, from which it spreads by itself.
func StartSmall(o privateOptions) { o.options().startsSmall = true }

// StartsSmall reports whether a *store.Options has been through [StartSmall].
func StartsSmall(o privateOptions) bool { return o.options().startsSmall }

// UseFolder makes a *store.Options keep the manifest and the journal in a folder that stands in for the real one.
func UseFolder(o privateOptions, folder disk.Folder) { o.options().folder = folder }

// FolderOf returns what [UseFolder] has set, or nil.
func FolderOf(o privateOptions) disk.Folder { return o.options().folder }

func (c *Core) peek() (*manifest.Manifest, int64) {
	return c.Buckets.View().Manifest, c.Buckets.Held().Bytes
}

// Move runs an operator's move. A store that is still to spread does that first, if the move needs all of its buckets.
func (c *Core) Move(ctx context.Context, r mover.Request) (rebalance.Report, error) {
	var spread rebalance.Report
	if policy.SpreadsFirst(c.Buckets.View().Manifest, r.Move, &r.Options) {
		var err error
		spread, err = c.Mover.Move(ctx, spreadFor(r))
		// A relocation can be the way off a disk that has no room for the spread.
		crowded := r.Kind == rebalance.Relocate && errors.Is(err, backend.ErrNoSpace) && c.Buckets.View().Manifest.Move == nil
		if err != nil && !crowded {
			return spread, fmt.Errorf("spread first: %w", err)
		}
	}
	report, err := c.Mover.Move(ctx, r)
	report.Keys, report.Bytes = report.Keys+spread.Keys, report.Bytes+spread.Bytes
	return report, err
}

// Plan says what Move would do. If that is to spread first, it is the plan of the spread.
func (c *Core) Plan(ctx context.Context, r mover.Request) (rebalance.Plan, error) {
	if policy.SpreadsFirst(c.Buckets.View().Manifest, r.Move, &r.Options) {
		r = spreadFor(r)
	}
	return c.Mover.Plan(ctx, r)
}

// spreadFor returns the spread that precedes a move. It has that move's rate, even if it was begun gently.
func spreadFor(r mover.Request) mover.Request {
	options := rebalance.Options{Rate: cmp.Or(r.Rate, rebalance.Unlimited), Progress: r.Progress}
	return mover.Request{Move: rebalance.Move{Kind: rebalance.Spread}, Options: options}
}

// The most pending writes that Close leaves to the next opening, and the largest journal that it leaves as it is.
const lightBacklog, lightJournal = 32 << 10, 128 << 10

// CloseNew is Close for a store that has just been made, and that its user is about to open.
func (c *Core) CloseNew() error {
	c.justMade = true
	return c.Close()
}

// closesLightly reports whether Close, once all writes are durable, may leave them in the journal, as a kill would.
// A checkpoint takes about ten syncs, and replaying so little takes less time than one.
func (c *Core) closesLightly(ctx context.Context) (light bool) {
	m, tables := c.Buckets.View().Manifest, c.Pipeline.Tables()
	if !m.Shape.Spreads || m.Move != nil || c.Archive != nil || tables.Frozen != nil || tables.Size() > lightBacklog {
		return false
	}
	// Buckets on other disks can outlast the journal, so they get all that there is.
	if slices.ContainsFunc(m.Buckets, func(b manifest.Bucket) bool { return b.Place != "" }) {
		return false
	}
	// The first close after the one that created it puts the records that mark a database in its bucket, for a salvage.
	if c.Buckets.Held().Keys == 0 && !c.justMade {
		return false
	}
	_ = c.Pipeline.WithJournal(ctx, func(j journal.Journal) error { // what fails here is met again by the checkpoint
		overwritten, err := journal.Overwritten(j)
		light = err == nil && !overwritten && journal.Within(j, lightJournal)
		return err
	})
	return light
}
