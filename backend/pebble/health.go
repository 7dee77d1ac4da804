package pebble

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// health collects the errors that Pebble tells only its logger and its listener.
type health struct {
	fatal      atomic.Pointer[error] // the first; it lasts until the bucket is reopened
	damage     atomic.Pointer[error] // what a compaction could not read
	background atomic.Pointer[error] // the latest failure of a flush or a compaction
	flush      atomic.Pointer[error] // the latest failure of a flush
}

func load(p *atomic.Pointer[error]) error {
	if err := p.Load(); err != nil {
		return *err
	}
	return nil
}

func (h *health) fail(err error) { h.fatal.CompareAndSwap(nil, new(explain(err))) }

// failure returns the error after which nothing more is written. Pebble reports
// later commits as done, so every commit must ask here.
func (h *health) failure() error { return load(&h.fatal) }

// backgroundError also slows Pebble down, which would retry at once and for ever.
func (h *health) backgroundError(err error) {
	if err = explain(err); errors.Is(err, backend.ErrCorrupt) {
		h.damage.Store(&err)
	}
	h.background.Store(&err)
	time.Sleep(20 * time.Millisecond)
}

// await waits for Pebble's background work until done says so, or that work fails.
func (h *health) await(ctx context.Context, done func() bool) error {
	h.background.Store(nil)
	for !done() {
		if err := cmp.Or(h.failure(), load(&h.background), ctx.Err()); err != nil {
			return err
		}
		time.Sleep(time.Millisecond)
	}
	return nil
}

// flushEnded is called by Pebble, which also gives an error if a flush had nothing to write.
func (h *health) flushEnded(info pebble.FlushInfo) {
	if info.Err != nil && info.Err.Error() != "pebble: empty table" {
		h.flush.Store(new(explain(info.Err)))
	}
}

// awaitFlush is await for a flush, to which the failures of other work do not matter.
func (h *health) awaitFlush(ctx context.Context, flushed <-chan struct{}) error {
	h.flush.Store(nil)
	for {
		select {
		case <-flushed:
			return nil
		case <-time.After(time.Millisecond):
			if err := cmp.Or(h.failure(), load(&h.flush), ctx.Err()); err != nil {
				return err
			}
		}
	}
}

// Fatalf keeps the error instead of exiting.
func (h *health) Fatalf(format string, args ...any) { h.fail(fmt.Errorf(format, args...)) }
func (*health) Errorf(string, ...any)               {}
func (*health) Infof(string, ...any)                {}

// explain makes an error of Pebble's wrap the one of package backend that fits.
func explain(err error) error {
	if err == nil || errors.Is(err, backend.ErrNotFound) {
		return err
	}
	if pebble.IsCorruptionError(err) || errors.Is(err, fs.ErrNotExist) {
		return disk.DamageUnlessRefused(err)
	}
	return disk.Unflatten(err)
}
