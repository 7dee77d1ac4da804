package mover

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/rebalance"
)

// A fate is how a move has ended, if it has.
type fate int

const (
	unfinished fate = iota
	finished
	aborted
)

// A job is what the calls that work on one move share. Each call keeps it, and so
// learns the fate of its own move, however many others have come and gone since.
type job struct {
	move    atomic.Pointer[manifest.Move] // as last amended
	pace    pacer
	ended   chan struct{}
	endedAs fate // set before ended is closed
	// receivers are the buckets that the last survey found records for. The write lock guards them.
	receivers []int
}

func newJob(move *manifest.Move) *job {
	j := &job{ended: make(chan struct{})}
	j.move.Store(move)
	j.pace.setRate(move.Options.Rate)
	return j
}

// end is called once, under the write lock.
func (j *job) end(f fate) {
	j.endedAs = f
	close(j.ended)
}

func (j *job) fate() fate {
	select {
	case <-j.ended:
		return j.endedAs
	default:
		return unfinished
	}
}

// amend changes the manifest's move, and brings its rate up to date. The next Save stores both.
func (j *job) amend(w *buckets.Writer, change func(*manifest.Move)) {
	w.AmendMove(func(move *manifest.Move) {
		move.Options.Rate = j.pace.limit()
		change(move)
	})
	j.move.Store(w.Manifest().Move)
}

// storeRate makes the present rate durable.
func (j *job) storeRate(ctx context.Context, w *buckets.Writer) error {
	if j.fate() != unfinished {
		return nil
	}
	j.amend(w, func(*manifest.Move) {})
	return w.Save(ctx, w.Manifest())
}

func (j *job) progress() rebalance.Progress { return j.progressAs(j.fate()) }

func (j *job) progressAs(f fate) rebalance.Progress {
	move := j.move.Load()
	p := rebalance.Progress{
		Move: cloneMove(move.Request), Number: move.Number, Keys: move.Moved.Keys, Bytes: move.Moved.Bytes, Rate: j.pace.limit(),
		TotalKeys: max(move.Total.Keys, move.Moved.Keys), TotalBytes: max(move.Total.Bytes, move.Moved.Bytes),
	}
	if f == finished {
		p.TotalKeys, p.TotalBytes = p.Keys, p.Bytes
	} else if p.Running = j.pace.running(); p.Running {
		if speed := j.pace.speed(); speed > 0 {
			p.ETA = time.Duration(min(float64(p.TotalBytes-p.Bytes)/speed, 1e9) * float64(time.Second))
		}
	}
	return p
}

// calls are the calls of Move that have not returned, for whichever move.
type calls struct {
	mu      sync.Mutex
	cancels map[*context.CancelCauseFunc]bool // true for an operator's
}

// enter returns a context that stop cancels, until leave is called.
func (c *calls) enter(ctx context.Context, operator bool) (_ context.Context, leave func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cancels == nil {
		c.cancels = map[*context.CancelCauseFunc]bool{}
	}
	c.cancels[&cancel] = operator
	return ctx, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.cancels, &cancel)
		cancel(nil)
	}
}

// operating reports whether any of the calls is an operator's.
func (c *calls) operating() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Contains(slices.Collect(maps.Values(c.cancels)), true)
}

func (c *calls) stop() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	for cancel := range c.cancels {
		(*cancel)(rebalance.ErrStopped)
	}
	return len(c.cancels) > 0
}
