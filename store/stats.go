package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/rebalance"
)

// Stats describes a store. It counts every acknowledged write.
type Stats struct {
	Location string `json:"location"`
	Records  bool   `json:"records"`
	// Tokens is the number of labels: for records, the IDs given out so far.
	Tokens    int64  `json:"tokens"`
	Separator string `json:"separator,omitempty"`
	// Spread is false while only the window's buckets are in use.
	Spread bool  `json:"spread"`
	Keys   int64 `json:"keys"`
	// Bytes counts keys and values, not the engines' overhead.
	Bytes int64 `json:"bytes"`
	// Digest is a sum of all checksums, in hex. No move changes it.
	Digest string `json:"digest"`
	// Buckets lists those of the layout, empty ones too. During a move that is
	// the layout it leads to, followed by the buckets that are leaving.
	Buckets []rebalance.Bucket `json:"buckets"`
	// Move is the unfinished move, or nil.
	Move *rebalance.Progress `json:"move,omitempty"`
	// Backlog is the size in bytes of the writes that await a checkpoint, and
	// CheckpointError why the last one failed, if it did.
	Backlog         int64  `json:"backlog"`
	CheckpointError string `json:"checkpoint_error,omitempty"`
	// Damage counts the times that damage has been met since Open.
	Damage       int64 `json:"damage"`
	MaxKeySize   int   `json:"max_key_size"`
	MaxValueSize int   `json:"max_value_size"`
}

// Stats returns the store's state. It waits for a running checkpoint or step of a
// move, and looks up each key that awaits a checkpoint, so it is not for hot paths.
func (c *core) Stats(ctx context.Context) (Stats, error) {
	if err := errors.Join(c.usable(ctx), c.site.Home.Owned()); err != nil {
		return Stats{}, err
	}
	found, err := c.buckets.Stats(ctx, writes{c}, c.pendingTables)
	if err := cmp.Or(c.site.Home.Owned(), err); err != nil {
		return Stats{}, err
	}
	s := Stats{
		Location: c.site.Places.Home(), Records: c.shape.Records, Separator: string(c.shape.Separator),
		Spread: found.Manifest.Layout.Rule != layout.Window, Buckets: found.Buckets, Move: found.Move,
		Keys: found.Total.Keys, Bytes: found.Total.Bytes, Digest: fmt.Sprintf("%016x", found.Total.Sum), Damage: c.damage.Load(),
	}
	for _, b := range s.Buckets {
		s.Tokens += b.Labels
	}
	for _, t := range c.pendingTables() {
		s.Backlog += t.Size()
	}
	s.MaxKeySize, s.MaxValueSize = c.sizeLimits()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.backlogged != nil {
		s.CheckpointError = c.backlogged.Error()
	}
	return s, nil
}

// Observe has fn called after each "get", "put", "delete", "write", "append",
// "update" and "view", in the caller's goroutine. It replaces any earlier fn; nil
// removes it. Package metrics uses it.
func (c *core) Observe(fn func(op string, took time.Duration, err error)) {
	if fn == nil {
		c.observer.Store(nil)
		return
	}
	c.observer.Store(&fn)
}

// now reads the clock only if someone observes.
func (c *core) now() (t time.Time) {
	if c.observer.Load() != nil {
		t = time.Now()
	}
	return t
}

func (c *core) observe(op string, start time.Time, err *error) {
	*err = c.blame(*err)
	if fn := c.observer.Load(); fn != nil && !start.IsZero() {
		(*fn)(op, time.Since(start), *err)
	}
}

// blame counts an error that reports damage. To a former owner its successor's
// writes look like damage, so it gets ErrNotOwner instead.
func (c *core) blame(err error) error {
	if err == nil || !errors.Is(err, ErrCorrupt) {
		return err
	}
	if lost := c.site.Home.Owned(); lost != nil {
		return lost
	}
	c.damage.Add(1)
	return err
}
