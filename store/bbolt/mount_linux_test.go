package bbolt_test

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/bbolt"
)

func TestAFileThatIsMountedAloneIsRefused(t *testing.T) {
	if !alone(t, &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}) {
		return
	}
	original, _ := realFile(t, 0, nil)
	empty := newPath(t)
	ok(t, os.WriteFile(empty, nil, 0o600))
	for _, source := range []string{original, empty, closedWith(t, newPath(t), "v")} {
		path := newPath(t)
		ok(t, errors.Join(os.WriteFile(path, nil, 0o600), unix.Mount(source, path, "", unix.MS_BIND, "")))
		assert.Says(t, refusal(path, bbolt.Options{}), "mount the ")
		assert.Equal(t, filesBeside(t, path), "app.db")
		ok(t, unix.Unmount(path, unix.MNT_DETACH))
	}
}

func TestDataFollowsItsMarkerToAnotherDiskOnceThatHasRoom(t *testing.T) {
	if !alone(t, &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}) {
		return
	}
	from, to := closedWith(t, newPath(t), "v"), newPath(t)
	ok(t, unix.Mount("small", filepath.Dir(to), "tmpfs", 0, "size=200k"))
	t.Cleanup(func() { ok(t, unix.Unmount(filepath.Dir(to), unix.MNT_DETACH)) })
	ok(t, errors.Join(os.WriteFile(to, []byte(contents(t, from)), 0o600), os.Remove(from)))
	assert.Is(t, refusal(to, bbolt.Options{}), store.ErrNoSpace, "unchanged")
	assert.Equal(t, filesBeside(t, to), "app.db")
	ok(t, unix.Mount("small", filepath.Dir(to), "tmpfs", unix.MS_REMOUNT, "size=8m"))
	assert.Equal(t, get(t, open(t, to, nil), "k"), "v")
	assert.Equal(t, filesBeside(t, from)+filesBeside(t, to), "app.db app.db.")
}
