package store_test

import (
	"errors"
	"math/rand/v2"
	"syscall"
	"testing"
	"time"

	"github.com/ringshard/ringshard/store"
)

// diskOf returns a folder on a disk of its own, with a size such as "4m".
func diskOf(t *testing.T, size string) string {
	dir := t.TempDir()
	if err := syscall.Mount("disk", dir, "tmpfs", 0, "size="+size); err != nil {
		t.Skip("cannot mount:", err)
	}
	t.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) })
	return dir
}

func noise(seed byte, size int) []byte {
	value := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(value) // it cannot fail
	return value
}

func TestAShorterRetainFreesAnArchiveWhoseDiskIsFull(t *testing.T) {
	dir, archive, to := t.TempDir(), diskOf(t, "2m"), t.TempDir()
	s := open(t, dir, &store.Options{Buckets: 1, Archive: archive})
	var value []byte
	var err error
	for i := byte(0); err == nil && i < 50; i++ {
		value = noise(i, 100<<10)
		err = errors.Join(s.Put(ctx, []byte("k"), value), s.SyncArchive(ctx))
	}
	is(t, err, store.ErrNoSpace)
	is(t, s.Close(), store.ErrNoSpace)

	s = open(t, dir, &store.Options{Retain: time.Millisecond})
	is(t, errors.Join(s.SyncArchive(ctx), s.Close()), nil)
	is(t, store.RestoreArchive(ctx, to, archive, time.Time{}, nil), nil)
	holds(t, open(t, to, nil), contents{"k": string(value)})
}

func TestTheSpoolLeavesAFullDiskItsFloor(t *testing.T) {
	home, archive := diskOf(t, "16m"), diskOf(t, "1m")
	s := open(t, home, &store.Options{Buckets: 1, Archive: archive, Memory: 1 << 20})
	is(t, syscall.Unmount(archive, syscall.MNT_DETACH), nil)
	written := 0
	for ; s.Put(ctx, []byte(key(written)), noise(byte(written), 32<<10)) == nil; written++ {
	}
	is(t, s.Checkpoint(ctx), nil)
	var disk syscall.Statfs_t
	is(t, syscall.Statfs(home, &disk), nil)
	equal(t, int64(disk.Bavail)*int64(disk.Frsize) >= 256<<10, true) //nolint:unconvert // their types differ between processors
	is(t, errors.Join(s.DeleteRange(ctx, store.Range{End: []byte(key(written))}), s.Checkpoint(ctx)), nil)
	is(t, s.Put(ctx, []byte("again"), nil), nil)
}
