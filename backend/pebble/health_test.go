package pebble

import (
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

// A tableHook runs before each table is created.
type tableHook struct {
	vfs.FS
	before func() error
}

func (f tableHook) Create(path string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if isTable(path) {
		if err := f.before(); err != nil {
			return nil, err
		}
	}
	return f.FS.Create(path, category)
}

func TestAFlushFailsOnlyForItsOwnErrors(t *testing.T) {
	r := newRig(t)
	var full atomic.Bool
	r.db.TestOnlyWaitForCleaning() // which reads the field that is set next
	r.files.FS = tableHook{r.files.FS, func() error {
		if full.Load() {
			return syscall.ENOSPC
		}
		r.files.health.backgroundError(backend.ErrCorrupt) // as a compaction does
		return nil
	}}
	assert.Is(t, r.flush(t.Context()), nil)

	r.files.health.flush.Store(nil)
	assert.Is(t, r.db.LogData([]byte("nothing to write"), pebble.Sync), nil)
	assert.Is(t, r.db.Flush(), nil)
	assert.Is(t, load(&r.files.health.flush), nil)

	full.Store(true)
	r.apply(nil, r.puts("b", 1))
	assert.Is(t, r.flush(t.Context()), backend.ErrNoSpace)
	full.Store(false)
	assert.Is(t, r.db.Flush(), nil)
}
