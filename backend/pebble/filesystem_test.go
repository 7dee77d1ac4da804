package pebble

import (
	"errors"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"go.uber.org/goleak"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/embedded"
)

// shortOfDescriptors lists a folder only so many times.
type shortOfDescriptors struct {
	vfs.FS
	lists int
}

func (s *shortOfDescriptors) List(dir string) ([]string, error) {
	if s.lists--; s.lists < 0 {
		return nil, syscall.EMFILE
	}
	return s.FS.List(dir)
}

func TestAnOpenThatRunsOutOfDescriptorsLeavesNothingRunning(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	dir := filepath.Join(t.TempDir(), "bucket")
	if err := create(t.Context(), dir); err != nil {
		t.Fatal(err)
	}
	folder, err := embedded.Lock(t.Context(), dir, false)
	if err != nil {
		t.Fatal(err)
	}
	for lists := 0; ; lists++ {
		files := newFileSystem(folder, false)
		files.FS = &shortOfDescriptors{files.FS, lists}
		db, err := start(files, settings(backend.Config{}, files))
		if err == nil {
			if err := errors.Join(db.Close(), folder.Unlock()); err != nil {
				t.Fatal(err)
			}
			return
		}
		if !errors.Is(err, syscall.EMFILE) || errors.Is(err, backend.ErrCorrupt) {
			t.Fatalf("after %d listings: %v", lists, err)
		}
	}
}
