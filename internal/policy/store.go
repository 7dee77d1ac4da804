package policy

import (
	"context"

	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/mover"
	"github.com/ringshard/ringshard/rebalance"
)

// A Store is what a policy looks at and acts on.
type Store interface {
	// State is cheap. It fails only once the store is closed, or ctx is done.
	State(ctx context.Context) (State, error)
	// CatchUp puts the backlog in the buckets, if it can.
	CatchUp(ctx context.Context)
	// Count and Move are the mover's.
	Count(ctx context.Context, of *manifest.Manifest, slots []int) (*mover.Census, error)
	Move(ctx context.Context, r mover.Request) (rebalance.Report, error)
}

// A State is a store at one moment.
type State struct {
	Manifest *manifest.Manifest
	Bytes    []int64 // in each slot of the layout
	Backlog  int64   // the size of the writes that are not in the buckets yet
	// Immovable says why no move can run, such as that a bucket is missing. Its size is then unknown.
	Immovable error
}

// Parts makes a Store of the parts of a real one.
type Parts struct {
	Buckets *buckets.Set
	Mover   *mover.Mover
	Writes  interface {
		// CatchUp puts every write so far in the buckets.
		CatchUp(ctx context.Context, hurry bool) error
		// Backlog returns the size of the writes that are not in the buckets yet.
		Backlog() int64
	}
	// Writable returns an error if the store may not be changed now.
	Writable func(context.Context) error
	// Failed hears of each error of the mover, and returns it.
	Failed func(error) error
}

// State implements Store.
func (p Parts) State(ctx context.Context) (state State, err error) {
	err = p.Buckets.WithWriteLock(ctx, func(w *buckets.Writer) error {
		// Under the lock, sizes that show half of a checkpoint always come with its backlog.
		state.Manifest, state.Backlog, state.Immovable = w.Manifest(), p.Writes.Backlog(), w.Absences.CheckMovable()
		state.Bytes = make([]int64, len(state.Manifest.Layout.Buckets))
		for slot, serial := range state.Manifest.Layout.Buckets {
			if b := w.Bucket(serial); b != nil {
				state.Bytes[slot] = b.Meta().Tally.Bytes
			}
		}
		return nil
	})
	return state, err
}

// CatchUp implements Store.
func (p Parts) CatchUp(ctx context.Context) {
	_ = p.Writes.CatchUp(ctx, false) // a failed checkpoint is logged, and Stats reports it
}

// Count implements Store.
func (p Parts) Count(ctx context.Context, of *manifest.Manifest, slots []int) (*mover.Census, error) {
	census, err := p.Mover.Count(ctx, of, slots, false)
	return census, p.Failed(err)
}

// Move implements Store. A move that nobody has asked for must leave room for writes on every disk.
func (p Parts) Move(ctx context.Context, r mover.Request) (rebalance.Report, error) {
	if err := p.Writable(ctx); err != nil {
		return rebalance.Report{}, err
	}
	r.Mandate.Admit = func(spaces []rebalance.Space) error {
		for _, space := range spaces {
			if err := headroom.Check(ctx, space.Location, space.Needed, headroom.Data); err != nil {
				return err
			}
		}
		return nil
	}
	report, err := p.Mover.Move(ctx, r)
	return report, p.Failed(err)
}
