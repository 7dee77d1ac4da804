package remote

import (
	"context"
	"fmt"
	"sync"

	"github.com/ringshard/ringshard/backend"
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

// A Writer orders the commits of one handle.
//
// A commit whose answer is lost may still be on its way. Since each commit names
// the version that it follows, whichever of two arrives first shuts the other out.
// So a commit can be repeated, and none can land after a later one or a fence.
type Writer struct {
	mu    sync.Mutex
	term  uint64 // the handle's
	stamp Stamp  // as last seen
}

// NewWriter returns an unfenced writer for a backend that was last seen with a stamp.
func NewWriter(seen Stamp) *Writer { return &Writer{stamp: seen} }

// Commit makes an attempt until it succeeds or there is a later owner.
func (w *Writer) Commit(ctx context.Context, c Caller, attempt Attempt) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.commit(ctx, c, attempt)
}

// Fence is Commit with a new term, for this commit and all later ones.
func (w *Writer) Fence(ctx context.Context, c Caller, term uint64, attempt Attempt) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.term = term
	return w.commit(ctx, c, attempt)
}

func (w *Writer) commit(ctx context.Context, c Caller, attempt Attempt) error {
	return c.Do(ctx, func(ctx context.Context) error {
		for w.stamp.Term <= w.term {
			now, done, err := attempt(ctx, Stamp{w.term, w.stamp.Version})
			if err != nil {
				return err
			}
			if now.Version < w.stamp.Version {
				return Final(fmt.Errorf("%w: the server has lost commits that it confirmed; was it restored, or replaced by a replica that lagged?", backend.ErrCorrupt))
			}
			if w.stamp = now; done {
				return nil
			}
		}
		return Final(fmt.Errorf("%w: term %d has replaced term %d", backend.ErrNotOwner, w.stamp.Term, w.term))
	})
}
