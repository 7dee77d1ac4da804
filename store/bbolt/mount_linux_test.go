package bbolt_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	realbolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/effort"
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

func TestAModeWithoutWritingBindsOnlyLaterOpenings(t *testing.T) {
	if !alone(t, nil) {
		return
	}
	if os.Geteuid() == 0 && syscall.Setuid(4242) != nil {
		t.Skip("this test needs a user other than root")
	}
	path := newPath(t)
	db := assert.Must(bbolt.Open(path, 0o444, small()))(t)
	ok(t, errors.Join(put(db, "k", "v"), db.Close()))
	assert.Is(t, refusal(path, bbolt.Options{}), os.ErrPermission)
	assert.Equal(t, get(t, open(t, path, &bbolt.Options{ReadOnly: true}), "k"), "v")
}

func TestAConversionNeedsLittleMoreRoomThanItsResult(t *testing.T) {
	effort.Slow(t)
	if !alone(t, &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}) {
		return
	}
	source, path := openReal(t, newPath(t), 0), newPath(t)
	ok(t, source.Update(func(tx *realbolt.Tx) error {
		b, err := tx.CreateBucket(name)
		for i := 0; i < 20_000 && err == nil; i++ { // 12 MiB once converted
			err = b.Put(numbered(i), make([]byte, 500))
		}
		return err
	}))
	file := contents(t, source.Path())
	ok(t, unix.Mount("small", filepath.Dir(path), "tmpfs", 0, fmt.Sprint("size=", len(file)+16<<20)))
	t.Cleanup(func() { ok(t, unix.Unmount(filepath.Dir(path), unix.MNT_DETACH)) })
	ok(t, os.WriteFile(path, []byte(file), 0o600))
	assert.Equal(t, len(get(t, open(t, path, nil), string(numbered(19_999)))), 500)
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
