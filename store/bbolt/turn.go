package bbolt

import (
	"context"
	"sync/atomic"

	"github.com/ringshard/ringshard/internal/write"
)

// A turn lets a read-only transaction inside a writable one see all earlier commits, as in bbolt.
//
// A writer reads commits that are queued, and a snapshot only those that are durable. A
// program that calls View inside Update, and writes what follows from it, would so lose updates.
// Nothing tells which readers are inside a writer, so each waits for whichever comes first:
// the sync of those commits, or the writer's end, which shows that it was not inside.
type turn struct{ running atomic.Pointer[runningWriter] }

type runningWriter struct {
	behind *write.Group
	life   context.Context
	end    context.CancelFunc
}

// begin is called by a writer that reads the commits up to a group, which may be nil.
func (t *turn) begin(behind *write.Group) {
	if !behind.Ended() {
		life, end := context.WithCancel(background)
		t.running.Store(&runningWriter{behind, life, end})
	}
}

// end is called by the same writer, before it gives up its lock.
func (t *turn) end() {
	if w := t.running.Swap(nil); w != nil {
		w.end()
	}
}

// catchUp is called by a reader, before it takes its snapshot.
func (t *turn) catchUp() {
	if w := t.running.Load(); w != nil {
		_ = w.behind.Wait(w.life)             // if the group has failed, so will the writer
		if t.running.CompareAndSwap(w, nil) { // later readers need not look again
			w.end()
		}
	}
}
