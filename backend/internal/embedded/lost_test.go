//go:build unix

package embedded_test

import (
	"os"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/effort"
)

func TestNoCommitIsAcknowledgedIntoLostFiles(t *testing.T) {
	effort.Slow(t)
	losses := map[string]func(b *bucket, path string){
		"deleted": func(b *bucket, path string) { b.is(os.RemoveAll(path), nil) },
		"replaced": func(b *bucket, path string) {
			twin := b.copied(b.T).path + path[len(b.path):]
			b.is(os.RemoveAll(path), nil)
			b.is(os.Rename(twin, path), nil)
		},
		"emptied": func(b *bucket, path string) { b.is(os.Truncate(path, 0), nil) },
	}
	parts := map[string]map[string][]string{
		"bolt":   {"deleted": {""}, "replaced": {""}, "emptied": {""}},
		"badger": {"deleted": {"", "*.mem", "*.vlog", "*.sst", "MANIFEST"}, "replaced": {"", "*.mem", "MANIFEST"}, "emptied": {"*.vlog", "*.mem"}},
		"pebble": {"deleted": {"", "*.log", "*.sst", "marker.manifest.*"}, "replaced": {"", "*.log", "MANIFEST-*"}, "emptied": {"*.log"}},
	}
	for engine, byLoss := range parts {
		for loss, patterns := range byLoss {
			for _, pattern := range patterns {
				t.Run(engine+" "+pattern+" "+loss, func(t *testing.T) {
					b, db := newBucket(t, engine)
					b.is(b.put(db, 0, 10, 100), nil)
					b.is(db.Close(), nil)
					db = b.open(backend.Config{})
					b.is(b.put(db, 10, 10, 100), nil)
					b.is(checkFiles(t.Context(), db), nil)

					losses[loss](b, b.newest(pattern))
					b.is(checkFiles(t.Context(), db), backend.ErrCorrupt)
					b.is(b.put(db, 20, 1, 100), backend.ErrCorrupt)
					_, _ = db.Get(t.Context(), key(0)) // it must end, as Close must
					if pattern == "" && loss == "replaced" {
						defer b.unchanged(b.fingerprint())
					}
					_ = db.Close()
				})
			}
		}
	}
}

func TestABoltFileThatIsOverwrittenWithAnOlderCopyIsNoticed(t *testing.T) {
	b, db := newBucket(t, "bolt")
	b.is(b.put(db, 0, 10, 100), nil)
	older, err := os.ReadFile(b.path)
	b.is(err, nil)
	b.is(b.put(db, 10, 10, 100), nil)
	b.is(os.WriteFile(b.path, older, 0o600), nil)
	b.is(b.put(db, 20, 1, 100), backend.ErrCorrupt)
}
