package remote

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
)

// A Stamp is the state of a backend's control record. Every commit and every
// fence raises Version.
type Stamp struct {
	Term    uint64
	Version int64
}

// An Attempt makes a commit and sets the control record's term, only if its
// version is still that of the stamp. It returns the stamp that the record has then.
type Attempt func(ctx context.Context, want Stamp) (now Stamp, done bool, err error)

// A Writer is the writing half of a backend on a server. It orders the commits of one handle.
//
// A commit whose answer is lost may still be on its way. Since each commit names
// the version that it follows, whichever of two arrives first shuts the other out.
// So a commit can be repeated, and none can land after a later one or a fence.
type Writer struct {
	config WriterConfig
	// confirmed is a version that the server must never fall below.
	confirmed atomic.Int64
	fenced    atomic.Bool

	mu    sync.Mutex
	term  uint64 // the handle's
	stamp Stamp  // as last seen
}

// WriterConfig is what a Writer needs from its backend.
type WriterConfig struct {
	Guard    *closeguard.Guard
	Caller   Caller
	Limits   backend.Limits
	ReadOnly bool
	// Slack is the number of bytes by which a value may exceed Limits.Value.
	Slack int
	// Prepare turns a commit into the server's terms.
	Prepare func(ranges []backend.Range, ops []backend.Op) Attempt
}

// NewWriter returns an unfenced writer for a backend that was last seen with a stamp.
func NewWriter(config WriterConfig, seen Stamp) *Writer {
	w := &Writer{config: config, stamp: seen}
	w.confirmed.Store(seen.Version)
	return w
}

// ErrLostCommits means that a server has gone back in time.
var ErrLostCommits = fmt.Errorf("%w: the server has lost commits that it confirmed; was it restored, or replaced by a replica that lagged?", backend.ErrCorrupt)

// LeaseLost returns the final error for a lease of one term that has found another.
func LeaseLost(held, found uint64) error {
	if found < held {
		return Final(ErrLostCommits)
	}
	return Final(backend.ErrNotOwner)
}

// Freshness returns the check for a request that is about to be sent. The request
// must also fetch the control record's version, and the check refuses an answer
// from a server that lacks a commit which it had confirmed before.
func (w *Writer) Freshness() func(version int64) error {
	confirmed := w.confirmed.Load()
	return func(version int64) error {
		if version < confirmed {
			return Final(ErrLostCommits)
		}
		// An owner goes by its own commits alone: one that is still in doubt may be
		// visible now, and rightly be gone after a failover.
		if !w.fenced.Load() {
			w.confirmed.CompareAndSwap(confirmed, version)
		}
		return nil
	}
}

// Limits implements [backend.Backend].
func (w *Writer) Limits() backend.Limits { return w.config.Limits }

// Apply implements [backend.Backend].
func (w *Writer) Apply(ctx context.Context, ops []backend.Op) error {
	return w.ApplyRanges(ctx, nil, ops)
}

// ApplyRanges implements [backend.RangeDeleter].
func (w *Writer) ApplyRanges(ctx context.Context, ranges []backend.Range, ops []backend.Op) error {
	return w.write(ctx, func() error {
		limits := w.config.Limits
		limits.Value += w.config.Slack
		if err := limits.Check(ops); err != nil {
			return err
		}
		return w.commit(ctx, w.config.Prepare(ranges, ops))
	})
}

// Fence makes an empty commit with a new term, which all later ones have too.
func (w *Writer) Fence(ctx context.Context, term uint64) error {
	return w.write(ctx, func() error {
		w.term = term
		w.fenced.Store(true)
		return w.commit(ctx, w.config.Prepare(nil, nil))
	})
}

// write runs one change at a time, if the backend is open for writing.
func (w *Writer) write(ctx context.Context, change func() error) error {
	return w.config.Guard.Do(ctx, func() error {
		if w.config.ReadOnly {
			return backend.ErrReadOnly
		}
		w.mu.Lock()
		defer w.mu.Unlock()
		return change()
	})
}

// commit makes an attempt until it succeeds or there is a later owner.
func (w *Writer) commit(ctx context.Context, attempt Attempt) error {
	return w.config.Caller.Do(ctx, func(ctx context.Context) error {
		for w.stamp.Term <= w.term {
			fresh := w.Freshness()
			now, done, err := attempt(ctx, Stamp{w.term, w.stamp.Version})
			if err == nil {
				err = fresh(now.Version)
			}
			if err != nil {
				return err
			}
			if w.stamp = now; done {
				w.confirmed.Store(now.Version)
				return nil
			}
		}
		return Final(fmt.Errorf("%w: term %d has replaced term %d", backend.ErrNotOwner, w.stamp.Term, w.term))
	})
}
