package pebble

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/embedded"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// rebuild salvages a folder that Pebble cannot open. It merges all that can be read of
// the tables and the logs into a temporary database, by sequence number.
func rebuild(ctx context.Context, folder *embedded.Folder, c backend.Config) (backend.Backend, error) {
	temp, err := os.MkdirTemp("", "ringshard-salvage-")
	if err != nil {
		return nil, fmt.Errorf("a salvage needs a temporary folder; name one in TMPDIR: %v", err) //nolint:errorlint // it must not pass for the bucket's error
	}
	made, err := driver{}.Create(ctx, filepath.Join(temp, "bucket"), backend.Config{Memory: c.Memory})
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(temp))
	}
	d := made.(*database)
	d.temporary = temp
	m := &merger{into: d, pending: map[string][]byte{}}
	if err = m.readAll(ctx, folder, c.Intact != nil); err == nil {
		err = m.resolve(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	d.readOnly = true
	return d, nil
}

// A merger keeps the newest write of each key in a database. Until resolve, each value
// there starts with a stamp: the write's sequence number, and 1 for a set or 0 for a delete.
type merger struct {
	into    *database
	pending map[string][]byte // stamped values that are not yet in the database
	size    int
	ranges  []write
}

const (
	stampSize = 9
	// A merger commits once it has this many bytes, counting each op as at least opSize.
	mergeBatch, opSize = 2 << 20, 64
)

func sequenceOf(stamped []byte) uint64 { return binary.BigEndian.Uint64(stamped) }

func (m *merger) readAll(ctx context.Context, folder *embedded.Folder, checksummed bool) error {
	known, damage := readManifest(folder) // without it, flushed logs are replayed too
	tables, err := tablesToSalvage(folder, damage == nil)
	if err != nil {
		return err
	}
	logs, err := folder.Numbered(".log", known.firstLog)
	if err != nil {
		return err
	}
	var failed error
	add := func(w write) error {
		if failed == nil {
			failed = m.add(ctx, w)
		}
		return failed
	}
	for _, f := range slices.Concat(tables, logs) {
		if isTable(f.Name) {
			err = readTable(folder.Path(f.Name), add)
		} else {
			err = readLog(folder.Path(f.Name), f.Number, checksummed, add)
		}
		if failed != nil {
			return failed
		}
		if disk.IsRefusal(err) && !errors.Is(err, syscall.EIO) {
			return err
		}
	}
	return m.flush(ctx)
}

func (m *merger) add(ctx context.Context, w write) error {
	stamped := binary.BigEndian.AppendUint64(nil, w.sequence)
	switch w.kind {
	case pebble.InternalKeyKindRangeDelete:
		w.key, w.value = bytes.Clone(w.key), bytes.Clone(w.value)
		m.ranges = append(m.ranges, w)
		return nil
	case pebble.InternalKeyKindSet, pebble.InternalKeyKindSetWithDelete:
		stamped = append(append(stamped, 1), w.value...)
	case pebble.InternalKeyKindDelete, pebble.InternalKeyKindDeleteSized:
		stamped = append(stamped, 0)
	default:
		return nil
	}
	if len(w.key) == 0 || len(w.key) > limits.Key || len(stamped) > limits.Value {
		return nil
	}
	size := opSize + len(w.key) + len(stamped)
	if m.size+size > mergeBatch {
		if err := m.flush(ctx); err != nil {
			return err
		}
	}
	if held, ok := m.pending[string(w.key)]; !ok || sequenceOf(held) <= w.sequence {
		m.pending[string(w.key)] = stamped
		m.size += size
	}
	return nil
}

func (m *merger) flush(ctx context.Context) error {
	var ops []backend.Op
	for key, stamped := range m.pending {
		held, err := m.into.Get(ctx, []byte(key))
		if err != nil && !errors.Is(err, backend.ErrNotFound) {
			return err
		}
		if err != nil || sequenceOf(held) <= sequenceOf(stamped) {
			ops = append(ops, backend.Op{Key: []byte(key), Value: stamped})
		}
	}
	clear(m.pending)
	m.size = 0
	return m.into.Apply(ctx, ops)
}

// resolve takes the stamps off, and removes the keys that were deleted.
func (m *merger) resolve(ctx context.Context) error {
	slices.SortFunc(m.ranges, func(a, b write) int { return bytes.Compare(a.key, b.key) })
	var covering []write
	for rest := (backend.Range{}); ; {
		var ops []backend.Op
		size := 0
		err := m.into.Scan(ctx, rest, func(key, stamped []byte) bool {
			if size += opSize + len(key) + len(stamped); size > mergeBatch && len(ops) > 0 {
				return false
			}
			for len(m.ranges) > 0 && bytes.Compare(m.ranges[0].key, key) <= 0 {
				covering, m.ranges = append(covering, m.ranges[0]), m.ranges[1:]
			}
			covering = slices.DeleteFunc(covering, func(r write) bool { return bytes.Compare(r.value, key) <= 0 })
			op := backend.Op{Key: bytes.Clone(key)}
			if stamped[stampSize-1] == 1 && !slices.ContainsFunc(covering, func(r write) bool { return r.sequence > sequenceOf(stamped) }) {
				op.Value = bytes.Clone(stamped[stampSize:])
			}
			ops = append(ops, op)
			return true
		})
		if err != nil || len(ops) == 0 {
			return err
		}
		if err := m.into.Apply(ctx, ops); err != nil {
			return err
		}
		rest = rest.After(ops[len(ops)-1].Key)
	}
}
