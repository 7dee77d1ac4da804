package bbolt_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	realbolt "go.etcd.io/bbolt"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/bbolt"
)

// alone reports whether this is a child process that runs only this test. If not, it starts one.
func alone(t *testing.T, attributes *syscall.SysProcAttr) bool {
	if os.Getenv(childVariable) == t.Name() {
		return true
	}
	t.Parallel()
	child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=3m")
	child.Env, child.SysProcAttr = append(os.Environ(), childVariable+"="+t.Name()), attributes
	if out, err := child.CombinedOutput(); child.ProcessState == nil {
		t.Skipf("this test needs to make a mount namespace: %v", err)
	} else if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return false
}

func TestAConversionOnAFullDiskGivesItsRoomBack(t *testing.T) {
	if !alone(t, &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}) {
		return
	}
	source, dump := realFile(t, 0, func(b *realbolt.Bucket) (err error) {
		for i := 0; i < 2000 && err == nil; i++ {
			err = b.Put(numbered(i), make([]byte, 1000))
		}
		return err
	})
	path, file := newPath(t), contents(t, source)
	ok(t, unix.Mount("small", filepath.Dir(path), "tmpfs", 0, "size=256m"))
	t.Cleanup(func() { ok(t, unix.Unmount(filepath.Dir(path), unix.MNT_DETACH)) })
	ok(t, os.WriteFile(path, []byte(file), 0o600))
	leave := func(free int) {
		ok(t, unix.Mount("small", filepath.Dir(path), "tmpfs", unix.MS_REMOUNT, fmt.Sprint("size=", len(file)+free)))
	}
	for _, free := range []int{0, 4 << 10, 64 << 10, 512 << 10, 2 << 20} {
		leave(free)
		assert.Is(t, assert.ErrorOf(bbolt.Open(path, 0o600, small())), store.ErrNoSpace, "unchanged")
		assert.Equal(t, filesBeside(t, path), "app.db")
		assert.Equal(t, contents(t, path) == file, true)
	}
	leave(1 << 30)
	agree(t, "with room", onOurs(open(t, path, small())).dump(), dump)
}

// A limit on the size of files makes the journal's appends fail, with other commits queued behind them.
func TestAFailedSyncTakesBackAllThatWasBuiltOnIt(t *testing.T) {
	if !alone(t, nil) {
		return
	}
	path := newPath(t)
	db := open(t, path, &bbolt.Options{Store: &store.Options{Buckets: 2}})
	var committed atomic.Uint64
	next := func() error {
		return update(db, func(b *bbolt.Bucket) error {
			b.Tx().OnCommit(func() { committed.Add(1) })
			n, err := b.NextSequence()
			return errors.Join(err, assert.ErrorOf(b.CreateBucket(numbered(int(n)))))
		})
	}
	var limit unix.Rlimit
	ok(t, unix.Getrlimit(unix.RLIMIT_FSIZE, &limit))
	for range 3 {
		ok(t, unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 1, Max: limit.Max}))
		var writers errgroup.Group
		for range 16 {
			writers.Go(func() error {
				if next() == nil {
					return errors.New("a commit succeeded without the journal")
				}
				return nil
			})
		}
		err := writers.Wait()
		ok(t, errors.Join(unix.Setrlimit(unix.RLIMIT_FSIZE, &limit), err))
		ok(t, next())
	}
	ok(t, db.Close())
	ok(t, open(t, path, nil).View(func(tx *bbolt.Tx) error {
		b := tx.Bucket(name)
		assert.Equal(t, [4]int{int(committed.Load()), int(b.Sequence()), len(b.Inspect().Children), tx.ID() - 1}, [4]int{3, 3, 3, 3})
		return <-tx.Check()
	}))
}
