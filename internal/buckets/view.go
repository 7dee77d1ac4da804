package buckets

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
)

// A View is the buckets as readers see them. It is never changed.
type View struct {
	Manifest *manifest.Manifest
	Routing  *layout.Routing
	Buckets  map[int]*bucket.Bucket // the open ones, by serial number
	Serials  []int                  // of Buckets, ascending
	Missing  []int                  // those of Serials that are Away or Barred
	Lanes    int                    // how many places they lie in
	Limits   backend.Limits         // the largest stored key and value that all of them take

	atOnce int // how many commits share the memory for them
}

// A router hands out the current view.
type router struct {
	mu   sync.RWMutex // held by a scan to read a piece, and to replace the view
	view atomic.Pointer[View]
}

// View returns a recent view.
func (r *router) View() *View { return r.view.Load() }

// HoldView returns the current view, and keeps a move from taking records away
// under it until ReleaseView.
func (r *router) HoldView() *View {
	r.mu.RLock()
	return r.view.Load()
}

// ReleaseView undoes HoldView.
func (r *router) ReleaseView() { r.mu.RUnlock() }

func (r *router) replace(v *View) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.view.Store(v)
}

// Get returns the stored value that the buckets hold for a stored key.
//
// Any copy that it finds is current, since a step of a move makes and removes its
// copies under the write lock. But a miss counts only if the view has stayed the
// same: a move may have taken the key, or the bucket, away meanwhile.
func (r *router) Get(ctx context.Context, key []byte) ([]byte, error) {
	for {
		v := r.view.Load()
		value, err := v.Buckets[v.Routing.Bucket(key)].Get(ctx, key)
		if err == nil || r.view.Load() == v {
			return value, err
		}
	}
}
