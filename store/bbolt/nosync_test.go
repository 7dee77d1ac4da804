package bbolt_test

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/bbolt"
)

func TestCommitsWithoutASyncAreVerifiedBackedUpArchivedAndKept(t *testing.T) {
	path, archive, options := newPath(t), t.TempDir(), small()
	options.NoSync, options.Store.Archive = true, archive
	db := open(t, path, options)
	commit := func(n int) {
		for range n {
			ok(t, db.Update(func(tx *bbolt.Tx) error {
				b, err := tx.CreateBucketIfNotExists([]byte("b"))
				if err != nil {
					return err
				}
				n, err := b.NextSequence()
				if err != nil {
					return err
				}
				db.NoSync = n%50 != 0
				return b.Put([]byte{byte(n >> 8), byte(n)}, make([]byte, 300))
			}))
		}
	}
	digest := func(s *store.Store) string { return assert.Must(s.Stats(t.Context()))(t).Digest }
	digestAt := func(dir string) string {
		s := assert.Must(store.Open(t.Context(), dir, nil))(t)
		defer func() { ok(t, s.Close()) }()
		return digest(s)
	}

	commit(420) // more than the pending tables hold
	ok(t, assert.ErrorOf(db.Store().Verify(t.Context())))
	commit(3)
	var backup bytes.Buffer
	ok(t, db.Store().Backup(t.Context(), &backup))
	restored := filepath.Join(t.TempDir(), "restored")
	ok(t, store.Restore(t.Context(), restored, &backup, nil))
	assert.Equal(t, digestAt(restored), digest(db.Store()))
	ok(t, os.RemoveAll(restored))

	commit(3)
	ok(t, db.Sync())
	commit(3)
	last := digest(db.Store())
	ok(t, db.Close())
	ok(t, store.RestoreArchive(t.Context(), restored, archive, time.Time{}, nil))
	assert.Equal(t, digestAt(restored), last)
	assert.Equal(t, digest(open(t, path, options).Store()), last)
}
