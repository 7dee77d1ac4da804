// Package memory is the engine "memory", for tests. Its backends live in the
// process, by location: they outlast Close, but not the process.
package memory

import (
	"bytes"
	"context"
	"sync"

	"github.com/tidwall/btree"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
)

func init() { backend.Register("memory", New()) }

// New returns a driver with locations of its own, which are freed with it.
func New() backend.Driver { return &driver{tables: map[string]*table{}} }

type driver struct {
	mu     sync.Mutex
	tables map[string]*table
}

type table struct {
	mu      sync.RWMutex
	records btree.Map[string, []byte]
	// The open handles, guarded by the driver's lock.
	handles int
	writer  bool
}

func (*driver) Traits() backend.Traits { return backend.Traits{Medium: backend.InMemory} }

func (d *driver) Create(ctx context.Context, location string, c backend.Config) (backend.Backend, error) {
	d.mu.Lock()
	exists := d.tables[location] != nil
	if !exists {
		d.tables[location] = &table{}
	}
	d.mu.Unlock()
	if exists {
		return nil, backend.ErrExist
	}
	return d.Open(ctx, location, c)
}

func (d *driver) Open(_ context.Context, location string, c backend.Config) (backend.Backend, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	t := d.tables[location]
	if t == nil {
		return nil, backend.ErrNotExist
	}
	if t.handles > 0 && (t.writer || !c.ReadOnly) {
		return nil, backend.ErrLocked
	}
	t.handles++
	t.writer = !c.ReadOnly
	return &handle{driver: d, table: t, readOnly: c.ReadOnly}, nil
}

func (d *driver) Remove(_ context.Context, location string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.tables, location)
	return nil
}

type handle struct {
	guard    closeguard.Guard
	driver   *driver
	table    *table
	readOnly bool
}

func (h *handle) read(ctx context.Context, call func(*btree.Map[string, []byte])) error {
	return h.guard.Do(ctx, func() error {
		h.table.mu.RLock()
		defer h.table.mu.RUnlock()
		call(&h.table.records)
		return nil
	})
}

func (h *handle) Get(ctx context.Context, key []byte) (value []byte, err error) {
	err = h.read(ctx, func(records *btree.Map[string, []byte]) { value, _ = records.Get(string(key)) })
	if err == nil && value == nil {
		err = backend.ErrNotFound
	}
	return bytes.Clone(value), err
}

func (h *handle) Scan(ctx context.Context, r backend.Range, visit func(key, value []byte) bool) error {
	each := func(key string, value []byte) bool {
		k := []byte(key)
		if r.Reverse && key == string(r.End) {
			return true
		}
		return r.Contains(k) && visit(k, value)
	}
	return h.read(ctx, func(records *btree.Map[string, []byte]) {
		switch {
		case !r.Reverse:
			records.Ascend(string(r.Start), each)
		case r.End == nil:
			records.Reverse(each)
		default:
			records.Descend(string(r.End), each)
		}
	})
}

func (h *handle) Apply(ctx context.Context, ops []backend.Op) error {
	return h.guard.Do(ctx, func() error {
		if h.readOnly {
			return backend.ErrReadOnly
		}
		if err := h.Limits().Check(ops); err != nil {
			return err
		}
		h.table.mu.Lock()
		defer h.table.mu.Unlock()
		for _, op := range ops {
			if op.Value == nil {
				h.table.records.Delete(string(op.Key))
			} else {
				h.table.records.Set(string(op.Key), bytes.Clone(op.Value))
			}
		}
		return nil
	})
}

func (h *handle) Limits() backend.Limits {
	return backend.Limits{Key: 32 << 10, Value: 33 << 20, Ops: 1 << 16, Bytes: 16 << 20}
}

func (h *handle) Close() error {
	return h.guard.Close(func() error {
		h.driver.mu.Lock()
		defer h.driver.mu.Unlock()
		h.table.handles--
		return nil
	})
}
