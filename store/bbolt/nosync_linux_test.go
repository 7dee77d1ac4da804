package bbolt_test

import (
	"errors"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/bbolt"
)

func TestALogThatHasFilledItsDiskWithoutSyncsCanBeTrimmed(t *testing.T) {
	if !alone(t, &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}) {
		return
	}
	path := newPath(t)
	ok(t, unix.Mount("small", filepath.Dir(path), "tmpfs", 0, "size=16m"))
	t.Cleanup(func() { ok(t, unix.Unmount(filepath.Dir(path), unix.MNT_DETACH)) })
	db, length := open(t, path, &bbolt.Options{NoSync: true}), 0
	extend := func() error {
		const entries = 20
		err := update(db, func(b *bbolt.Bucket) (err error) {
			for i := range entries {
				err = errors.Join(err, b.Put(numbered(length+i), make([]byte, 1000)))
			}
			return err
		})
		if err == nil {
			length += entries
		}
		return err
	}
	holds := func(want int) {
		ok(t, db.View(func(tx *bbolt.Tx) error {
			assert.Equal(t, tx.Bucket(name).Stats().KeyN, want)
			return <-tx.Check()
		}))
	}
	for extend() == nil {
	}
	assert.Is(t, extend(), store.ErrNoSpace)
	assert.Is(t, assert.ErrorOf(db.Store().Spread(t.Context(), nil)), store.ErrNoSpace)
	holds(length)

	ok(t, update(db, func(b *bbolt.Bucket) (err error) {
		for i := range length - 1 {
			err = errors.Join(err, b.Delete(numbered(i)))
		}
		return err
	}))
	kept := length - 1
	ok(t, extend())
	ok(t, db.Close())
	db = open(t, path, nil)
	holds(length - kept)
}
