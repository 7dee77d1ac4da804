// Package cluster is a store's buckets and the manifest that describes them. It
// reads from them, checkpoints to them, moves records between them and verifies
// them. The journal and the pending writes are the caller's.
//
// Whatever writes to buckets or to the manifest holds the turn, so checkpoints
// and the steps of a move never overlap. Readers never take it. The lock order is
// preparing, turn, routeMu.
package cluster

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"runtime"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/platform/ctxmutex"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// Config is what a cluster needs from its store.
type Config struct {
	Home     home.Home
	Places   *locator.Resolver
	Logger   *slog.Logger
	Memory   int64 // the whole store's budget
	ReadOnly bool
}

// A Cluster is safe for concurrent use.
type Cluster struct {
	Config
	preparing ctxmutex.Mutex // held while buckets are made for a move
	turn      ctxmutex.Mutex
	closing   chan struct{}

	// Guarded by the turn.
	manifest  *manifest.Manifest // never changed once published
	buckets   map[int]*bucket.Bucket
	unsaved   bool   // a write of the manifest failed, so the stored one may differ
	unsettled bool   // a step failed or crashed, so there may be stray copies
	term      uint64 // what buckets on servers are fenced with, once there are any
	aborted   uint64 // the number of the last move that was aborted

	// A scan holds routeMu to read a piece, and publish holds it to change the view.
	routeMu sync.RWMutex
	view    atomic.Pointer[view]

	pace pacer
}

// A view is what readers see. It is never changed.
type view struct {
	manifest *manifest.Manifest
	routing  *layout.Routing
	buckets  map[int]*bucket.Bucket // the open ones
	limits   backend.Limits
}

func newCluster(config Config, m *manifest.Manifest) *Cluster {
	return &Cluster{
		Config: config, preparing: ctxmutex.New(), turn: ctxmutex.New(), closing: make(chan struct{}),
		manifest: m, buckets: map[int]*bucket.Bucket{},
	}
}

// Manifest returns a recent manifest, which the caller must not change.
func (c *Cluster) Manifest() *manifest.Manifest { return c.view.Load().manifest }

// Limits returns the largest stored key and value that every bucket takes.
func (c *Cluster) Limits() backend.Limits { return c.view.Load().limits }

// inTurn runs work while nothing else writes.
func (c *Cluster) inTurn(ctx context.Context, work func() error) error {
	if err := c.turn.Lock(ctx); err != nil {
		return err
	}
	defer c.turn.Unlock()
	select {
	case <-c.closing:
		return backend.ErrClosed
	default:
		return work()
	}
}

// save makes next the manifest, noting each bucket's last durable commit.
func (c *Cluster) save(ctx context.Context, next *manifest.Manifest) error {
	next = next.Clone()
	next.Generation = c.manifest.Generation + 1
	next.Home = ""
	for i := range next.Buckets {
		entry := &next.Buckets[i]
		if outside := locator.IsURL(entry.Place) || filepath.IsAbs(entry.Place); outside && !locator.IsURL(c.Places.Home()) {
			next.Home = c.Places.Home()
		}
		if b := c.buckets[entry.Serial]; b != nil {
			entry.Commit = max(entry.Commit, b.Durable())
		}
	}
	data, err := next.Encode()
	if err == nil {
		err = c.Home.WriteManifest(ctx, data)
	}
	if c.unsaved = err != nil; err != nil {
		return fmt.Errorf("write the manifest: %w", err)
	}
	c.manifest = next
	return nil
}

// cursors returns the cursors that the sources of the move have committed.
func (c *Cluster) cursors() map[int][]byte {
	cursors := map[int][]byte{}
	if move := c.manifest.Move; move != nil {
		for _, serial := range move.Sources {
			if b := c.buckets[serial]; b != nil && b.Meta().Move == move.Number {
				cursors[serial] = b.Meta().Cursor
			}
		}
	}
	return cursors
}

// publish routes readers by the manifest and these cursors.
func (c *Cluster) publish(cursors map[int][]byte) {
	v := &view{
		manifest: c.manifest, routing: c.manifest.Routing(cursors), buckets: map[int]*bucket.Bucket{},
		limits: backend.Limits{Key: 1 << 30, Value: 1 << 30},
	}
	for serial, b := range c.buckets {
		v.buckets[serial] = b
		v.limits.Key, v.limits.Value = min(v.limits.Key, b.Limits().Key), min(v.limits.Value, b.Limits().Value)
	}
	c.routeMu.Lock()
	defer c.routeMu.Unlock()
	c.view.Store(v)
}

// workers returns how many goroutines share a task. In a hurry that is more than
// there are processors, so that some compute while others sync. Otherwise it
// leaves processors free for reads and writes.
func workers(hurry bool) int {
	if hurry {
		return min(2*runtime.GOMAXPROCS(0), 8)
	}
	return min(max(runtime.GOMAXPROCS(0)/2, 1), 4)
}

// parallel calls work for each item, several at a time, and returns the first error.
// All calls run, whatever fails.
func parallel[T any](items []T, work func(T) error) error {
	return parallelBy(workers(true), items, work)
}

func parallelBy[T any](limit int, items []T, work func(T) error) error {
	if len(items) == 1 {
		return work(items[0])
	}
	var group errgroup.Group
	group.SetLimit(limit)
	for _, item := range items {
		group.Go(func() error { return work(item) })
	}
	return group.Wait()
}

// Close waits for the turn and closes the buckets, but not the home.
func (c *Cluster) Close() error {
	return c.inTurn(context.Background(), func() (err error) {
		close(c.closing)
		// Note the last commits of an unfinished move, so that an older copy of a source shows.
		if c.unsaved || (c.manifest.Move != nil && !c.ReadOnly && c.pace.ran()) {
			err = c.save(context.Background(), c.manifest)
		}
		return errors.Join(err, c.closeBuckets())
	})
}

func (c *Cluster) closeBuckets() (err error) {
	for _, b := range c.buckets {
		err = errors.Join(err, b.Close())
	}
	return err
}
