package faults

import (
	"bytes"
	"context"
	"errors"

	"github.com/ringshard/ringshard/backend"
)

func (h *hooked) Unwrap() backend.Backend { return h.Backend }

// Capabilities offers what the engine has. It also stands in for GetMany and ApplyRanges, so
// that tests on the memory engine take the same paths as the default engine.
func (h *hooked) Capabilities() backend.Capabilities {
	c := backend.Capabilities{MultiGetter: h, RangeDeleter: h}
	if h.inner.CursorLender != nil {
		c.CursorLender = h
	}
	if h.inner.Warmer != nil {
		c.Warmer = h
	}
	if h.inner.RoomReporter != nil {
		c.RoomReporter = h
	}
	if h.inner.Fitter != nil {
		c.Fitter = h
	}
	if h.inner.Reclaimer != nil {
		c.Reclaimer = h
	}
	if h.inner.FileChecker != nil {
		c.FileChecker = h
	}
	if h.inner.Fencer != nil {
		c.Fencer = h
	}
	return c
}

func (h *hooked) call(name string, do func() error) error {
	return h.driver.hook(Call{Name: name, Location: h.location}, do)
}

func (h *hooked) GetMany(ctx context.Context, keys [][]byte, visit func(int, []byte)) error {
	return h.call("getmany", func() error {
		if h.inner.MultiGetter != nil {
			return h.inner.MultiGetter.GetMany(ctx, keys, visit)
		}
		for i, key := range keys {
			if value, err := h.Backend.Get(ctx, key); err == nil {
				visit(i, value)
			} else if !errors.Is(err, backend.ErrNotFound) {
				return err
			}
		}
		return nil
	})
}

// ApplyRanges shows the hook an "apply" with a delete for each key in the ranges.
func (h *hooked) ApplyRanges(ctx context.Context, ranges []backend.Range, ops []backend.Op) error {
	var all []backend.Op
	for _, r := range ranges {
		if err := h.Backend.Scan(ctx, r, func(key, _ []byte) bool {
			all = append(all, backend.Op{Key: bytes.Clone(key)})
			return true
		}); err != nil {
			return err
		}
	}
	all = append(all, ops...)
	return h.driver.hook(Call{"apply", h.location, all}, func() error {
		if h.inner.RangeDeleter != nil {
			return h.inner.RangeDeleter.ApplyRanges(ctx, ranges, ops)
		}
		return h.Backend.Apply(ctx, all)
	})
}

// WithCursor shows the hook a "cursor" before it opens, and a "next" before its second record.
// Cursors nest, so the hook does not run around them.
func (h *hooked) WithCursor(ctx context.Context, r backend.Range, use func(backend.Cursor) error) error {
	nothing := func() error { return nil }
	if err := h.call("cursor", nothing); err != nil {
		return err
	}
	return h.inner.CursorLender.WithCursor(ctx, r, func(next backend.Cursor) error {
		steps := 0
		return use(func() (key, value []byte, err error) {
			if steps++; steps == 2 {
				if err := h.call("next", nothing); err != nil {
					return nil, nil, err
				}
			}
			return next()
		})
	})
}

// Warm, Room and Fit return no error. If the hook stops them, they answer as for an unreadable file.

func (h *hooked) Warm(ctx context.Context) {
	_ = h.call("warm", func() error { h.inner.Warmer.Warm(ctx); return nil })
}

func (h *hooked) Room(ctx context.Context) (reusable, reserve int64) {
	_ = h.call("room", func() error { reusable, reserve = h.inner.RoomReporter.Room(ctx); return nil })
	return reusable, reserve
}

func (h *hooked) Fit(ctx context.Context, ops []backend.Op, room int64) int {
	n := len(ops)
	_ = h.call("fit", func() error { n = h.inner.Fitter.Fit(ctx, ops, room); return nil })
	return n
}

func (h *hooked) Reclaim(ctx context.Context) error {
	return h.call("reclaim", func() error { return h.inner.Reclaimer.Reclaim(ctx) })
}

func (h *hooked) CheckFiles(ctx context.Context) error {
	return h.call("checkfiles", func() error { return h.inner.FileChecker.CheckFiles(ctx) })
}

func (h *hooked) Fence(ctx context.Context, term uint64) error {
	return h.call("fence", func() error { return h.inner.Fencer.Fence(ctx, term) })
}
