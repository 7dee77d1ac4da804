package badger_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/badger"
)

// onSmallDisk runs a test again in a process with mounts of its own. The test gets a folder on its
// own disk, and a function that sets how many bytes are free there.
func onSmallDisk(t *testing.T, test func(dir string, leave func(free int64))) {
	effort.Slow(t)
	if os.Getenv(childVariable) != t.Name() {
		t.Parallel()
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=2m")
		child.Env = append(os.Environ(), childVariable+"="+t.Name())
		child.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
		if out, err := child.CombinedOutput(); child.ProcessState == nil {
			t.Skipf("this test needs to make a mount namespace: %v", err)
		} else if err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return
	}
	dir := t.TempDir()
	ok(t, unix.Mount("small", dir, "tmpfs", 0, "size=256m"))
	t.Cleanup(func() { ok(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	test(dir, func(free int64) {
		var s unix.Statfs_t
		ok(t, unix.Statfs(dir, &s))
		used := int64(s.Blocks-s.Bfree) * int64(s.Bsize) //nolint:unconvert // its type depends on the processor
		ok(t, unix.Mount("small", dir, "tmpfs", unix.MS_REMOUNT, fmt.Sprint("size=", used+free)))
	})
}

func TestAConversionOnAFullDiskGivesItsRoomBack(t *testing.T) {
	onSmallDisk(t, func(dir string, leave func(int64)) {
		killAt(t, "written", "real", dir) // so that it needs a copy too
		before := image(t, dir)
		for _, free := range []int64{0, 4 << 10, 64 << 10, 512 << 10, 3 << 20} {
			leave(free)
			assert.Is(t, assert.ErrorOf(badger.Open(small(dir))), store.ErrNoSpace, "unchanged")
			assert.Equal(t, image(t, dir) == before, true)
		}
		leave(1 << 30)
		checkSome(t, open(t, small(dir)), realFolder(t, smallReal(t.TempDir())))
	})
}

func TestAFullDiskRefusesWritesAndTakesDeletes(t *testing.T) {
	onSmallDisk(t, func(dir string, leave func(int64)) {
		db, value := open(t, small(dir)), strings.Repeat("v", 100<<10)
		leave(8 << 20)
		written, err := 0, set(db, "0", value)
		for ; err == nil; err = set(db, fmt.Sprint(written), value) {
			written++
		}
		assert.Is(t, err, store.ErrNoSpace)
		// The second would conflict with the first, if a commit without the version's record did not count as seen.
		for range 2 {
			ok(t, db.Update(func(txn *badger.Txn) error {
				if _, err := txn.Get([]byte("0")); err != nil && !errors.Is(err, badger.ErrKeyNotFound) {
					return err
				}
				return txn.Delete([]byte("0"))
			}))
		}
		assert.Equal(t, strings.Count(ours(db).dump(), ";"), written-1)
		ok(t, db.DropAll())
		leave(1 << 30)
		ok(t, set(db, "again", value))
	})
}
