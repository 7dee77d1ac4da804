package store_test

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

const isolatedVariable = "RINGSHARD_TEST_ISOLATED"

// isolated reports whether this is a child process with a mount namespace of its
// own. If not, it runs the test in one.
func isolated(t *testing.T) bool {
	if os.Getenv(isolatedVariable) != "" {
		return true
	}
	effort.Slow(t)
	t.Parallel()
	timeout := effort.Pick("2m", "2m", "1h")
	child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout="+timeout, fmt.Sprint("-soak=", *soak))
	child.Env = append(os.Environ(), isolatedVariable+"=1")
	child.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	if os.Geteuid() != 0 {
		child.SysProcAttr.Cloneflags = syscall.CLONE_NEWUSER
		child.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		child.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	out, err := child.CombinedOutput()
	var failed *exec.ExitError
	if errors.As(err, &failed) {
		t.Fatalf("%v\n%s", err, out)
	} else if err != nil {
		t.Skipf("this test needs to make a mount namespace: %v", err)
	}
	return false
}

// smallDisk mounts a file system, and returns a function that leaves just so many bytes of it free.
func smallDisk(t *testing.T) (dir string, leave func(free int64)) {
	dir = ownDisk(t, 160<<20)
	filler := must(os.Create(dir + "/filler"))(t)
	t.Cleanup(func() { is(t, filler.Close(), nil) })
	return dir, func(free int64) {
		var now unix.Statfs_t
		is(t, errors.Join(filler.Truncate(0), unix.Statfs(dir, &now)), nil)
		if excess := int64(now.Bavail)*now.Frsize - free; excess > 0 {
			is(t, unix.Fallocate(int(filler.Fd()), 0, 0, excess), nil)
		}
	}
}

// ownDisk mounts an empty file system of some bytes, for the length of a test.
func ownDisk(t *testing.T, size int) string {
	dir := t.TempDir()
	is(t, unix.Mount("own", dir, "tmpfs", 0, fmt.Sprint("size=", size)), nil)
	t.Cleanup(func() { is(t, unix.Unmount(dir, unix.MNT_DETACH), nil) })
	return dir
}

const plenty = 1 << 40

// writeUntilRefused adds to data until a write fails, and checks that reads go on.
func writeUntilRefused(t *testing.T, s *store.Store, data contents) (err error) {
	value := strings.Repeat("v", 4000)
	for i := len(data); err == nil && i < 5000; i++ {
		if err = s.Put(ctx, []byte(key(i)), []byte(value)); err == nil {
			data[key(i)] = value
		}
	}
	holds(t, s, data)
	return err
}

func carriesOn(t *testing.T, s *store.Store, dir string, data contents) {
	data["after"] = "room"
	is(t, errors.Join(s.Put(ctx, []byte("after"), []byte("room")), s.Close()), nil)
	s = open(t, dir, nil)
	holds(t, s, data)
	is(t, s.Close(), nil)
}

func TestAFullDiskUnderTheJournal(t *testing.T) {
	if !isolated(t) {
		return
	}
	for _, relaxed := range []bool{false, true} {
		dir, leave := smallDisk(t)
		s, data := open(t, dir, &store.Options{Locations: []string{t.TempDir()}, Relaxed: relaxed, Memory: 1 << 20}), contents{}
		leave(50 << 10)
		is(t, writeUntilRefused(t, s, data), store.ErrNoSpace, "journal")
		leave(plenty)
		carriesOn(t, s, dir, data)
	}
}

func TestAFullDiskUnderACheckpoint(t *testing.T) {
	if !isolated(t) {
		return
	}
	for _, engine := range diskEngines {
		disk, leave := smallDisk(t)
		s, dir, data := filled(t, store.Options{Engine: engine, Buckets: 2, Locations: []string{disk}, Memory: 1 << 20}, 100)
		leave(0)
		is(t, writeUntilRefused(t, s, data), store.ErrNoSpace, "checkpoint failed", "bucket")
		leave(plenty)
		is(t, s.Checkpoint(ctx), nil)
		carriesOn(t, s, dir, data)
	}
}

func TestAFullDiskUnderAMove(t *testing.T) {
	if !isolated(t) {
		return
	}
	for _, engine := range diskEngines {
		disk, leave := smallDisk(t)
		s, dir, data := filled(t, store.Options{Engine: engine, Buckets: 2, Window: 1, Memory: 1 << 20}, 3000)
		o := &rebalance.Options{Locations: []string{disk}}
		leave(1 << 20)
		is(t, errorOf(s.Spread(ctx, o)), store.ErrNoSpace)
		equal(t, must(s.Stats(ctx))(t).Move, nil)

		leave(plenty)
		o.Progress = func(p rebalance.Progress) {
			if p.Keys > 0 {
				leave(0)
			}
		}
		is(t, errorOf(s.Spread(ctx, o)), store.ErrNoSpace, "bucket 1")
		holds(t, s, data)
		leave(plenty)
		equal(t, must(s.Resume(ctx, nil))(t).Keys > 0, true)
		carriesOn(t, s, dir, data)
	}
}

func TestTooFewFileDescriptors(t *testing.T) {
	if !isolated(t) {
		return
	}
	var normal syscall.Rlimit
	is(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &normal), nil)
	spare := func(n int) {
		is(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &normal), nil)
		if n != plenty {
			is(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: uint64(descriptors(t) - 1 + n), Max: normal.Max}), nil)
		}
	}
	for _, engine := range diskEngines {
		s, dir, data := filled(t, store.Options{Engine: engine, Buckets: 2, Memory: 1 << 20}, 100)
		for n := range 12 {
			spare(3 * n)
			says(t, errorOf(s.Expand(ctx, 64, nil)), "too many open files")
		}
		spare(-3)
		says(t, writeUntilRefused(t, s, data), "too many open files")
		spare(plenty)
		must(s.Expand(ctx, 6, nil))(t)
		is(t, s.Close(), nil)
		spare(6)
		_, err := store.Open(ctx, dir, nil)
		says(t, err, "too many open files")
		equal(t, errors.Is(err, store.ErrCorrupt), false)
		spare(plenty)
		carriesOn(t, open(t, dir, nil), dir, data)
	}
}
