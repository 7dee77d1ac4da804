package embedded_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/effort"
)

// inOwnProcess reports whether this process runs only t, and may lower its limits.
// If not, it runs t in one that does.
func inOwnProcess(t *testing.T) bool {
	const variable = "RINGSHARD_TEST_ALONE"
	if os.Getenv(variable) != "" {
		return true
	}
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=2m")
	child.Env = append(os.Environ(), variable+"=1")
	if out, err := child.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return false
}

// limit lowers one of the process's limits until restore is called.
func limit(b *bucket, resource int, to uint64) (restore func()) {
	var before syscall.Rlimit
	b.is(syscall.Getrlimit(resource, &before), nil)
	b.is(syscall.Setrlimit(resource, &syscall.Rlimit{Cur: to, Max: before.Max}), nil)
	restore = func() { b.is(syscall.Setrlimit(resource, &before), nil) }
	b.Cleanup(restore)
	return restore
}

func (b *bucket) refused(err, cause error) {
	b.Helper()
	if b.is(err, cause); errors.Is(err, backend.ErrCorrupt) {
		b.Fatalf("a shortage is called damage: %v", err)
	}
}

// writeUntilRefused returns the error, after a last commit of keys that are in no other.
func (b *bucket) writeUntilRefused(db backend.Backend) (err error) {
	for round := 1; err == nil && round < 200; round++ {
		err = b.put(db, 10*round, 10, 10_000)
	}
	return err
}

func TestALimitOnFileSizeGivesItsErrorAndLosesNothing(t *testing.T) {
	if !inOwnProcess(t) {
		return
	}
	onEngines(t, allEngines, func(b *bucket, db backend.Backend) {
		b.is(b.put(db, 0, 10, 10_000), nil)
		restore := limit(b, syscall.RLIMIT_FSIZE, 150_000)
		b.refused(b.writeUntilRefused(db), syscall.EFBIG)
		b.holds(db, 10)
		_ = db.Close()

		limit(b, syscall.RLIMIT_FSIZE, 10_000) // too little to recover in
		if db, err := b.driver.Open(b.Context(), b.path, backend.Config{}); err == nil {
			b.is(db.Close(), nil)
		} else {
			b.refused(err, syscall.EFBIG)
		}
		restore()
		b.holds(b.open(backend.Config{}), 0)
	})
}

func TestALimitOnAddressSpaceIsNotDamage(t *testing.T) {
	if build, ok := debug.ReadBuildInfo(); ok && slices.Contains(build.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector needs address space of its own")
	}
	if !inOwnProcess(t) {
		return
	}
	onEngines(t, allEngines, func(b *bucket, db backend.Backend) {
		b.is(db.Close(), nil)
		var pages uint64
		status, err := os.ReadFile("/proc/self/statm")
		b.is(err, nil)
		_, err = fmt.Sscan(string(status), &pages)
		b.is(err, nil)
		restore := limit(b, syscall.RLIMIT_AS, pages*uint64(os.Getpagesize())+130<<20)
		db, err = b.driver.Open(b.Context(), b.path, backend.Config{})
		if restore(); b.engine == "badger" {
			b.refused(err, syscall.ENOMEM)
		} else {
			b.keep(db, err)
		}
	})
}

// mount moves a closed bucket to a file system of its own, and returns a way to change that.
func (b *bucket) mount() (remount func(flags uintptr, options string)) {
	root := b.TempDir()
	if err := syscall.Mount("tmpfs", root, "tmpfs", 0, "size=256m,nr_inodes=100"); err != nil {
		b.Skipf("cannot mount: %v", err)
	}
	b.Cleanup(func() { b.is(syscall.Unmount(root, syscall.MNT_DETACH), nil) })
	b.is(os.CopyFS(filepath.Join(root, "bucket"), os.DirFS(b.path)), nil)
	b.path = filepath.Join(root, "bucket")
	return func(flags uintptr, options string) {
		b.is(syscall.Mount("", root, "", syscall.MS_REMOUNT|flags, options), nil)
	}
}

// fill takes all inodes, or all bytes, of the bucket's file system until free is called.
func (b *bucket) fill(size int) (free func()) {
	dir := filepath.Join(filepath.Dir(b.path), "filler")
	b.is(os.Mkdir(dir, 0o700), nil)
	for i, data := 0, make([]byte, size); os.WriteFile(filepath.Join(dir, fmt.Sprint(i)), data, 0o600) == nil; {
		i++
	}
	return func() { b.is(os.RemoveAll(dir), nil) }
}

func TestADiskWithoutInodesOrBytesRefusesCommitsAndLetsCloseEnd(t *testing.T) {
	onEngines(t, folderEngines, func(b *bucket, db backend.Backend) {
		b.is(db.Close(), nil)
		remount := b.mount()
		for round, size := range []int{0, 1 << 20} {
			db = b.open(backend.Config{})
			b.is(b.put(db, 10*round, 10, 10_000), nil)
			remount(0, "size=4m")
			free := b.fill(size)
			b.refused(b.put(db, 100, 10, 100), backend.ErrNoSpace)
			b.holds(db, 0)
			_ = db.Close()
			free()
			remount(0, "size=256m")
		}
		b.holds(b.open(backend.Config{}), 0)
	})
}

func TestAReadOnlyMountIsReadAndIsNotDamage(t *testing.T) {
	onEngines(t, folderEngines, func(b *bucket, db backend.Backend) {
		withHistory(b, db)
		killed := b.copied(b.T)
		killed.mount()(syscall.MS_RDONLY, "")
		_, err := b.driver.Open(b.Context(), killed.path, backend.Config{})
		b.refused(err, syscall.EROFS)
		killed.holds(killed.open(backend.Config{ReadOnly: true}), 0)
	})
}

// Badger's compaction goes on without a table that it fails to create.
func TestACompactionWaitsUntilItCanWrite(t *testing.T) {
	if !inOwnProcess(t) {
		return
	}
	for range 10 {
		if holdsACompaction(t) {
			return
		}
	}
	t.Fatal("every compaction ran before the limit was set")
}

func holdsACompaction(t *testing.T) bool {
	b, db := newBucket(t, "badger")
	for round := range 12 { // enough tables for a compaction, which starts within a second of an opening
		b.is(b.put(db, round, 100, 1000), nil)
		b.is(db.Close(), nil)
		db = b.open(backend.Config{})
	}
	b.is(checkFiles(t.Context(), db), nil)
	restore := limit(b, syscall.RLIMIT_FSIZE, 10_000)
	for deadline := time.Now().Add(time.Minute); !inStack("badger.(*monitor).hold"); time.Sleep(10 * time.Millisecond) {
		if _, err := os.Stat(filepath.Join(b.path, "000001.sst")); err != nil {
			restore()
			b.holds(db, 0)
			return false
		} else if time.Now().After(deadline) {
			restore()
			t.Fatal("no compaction began")
		}
	}
	b.refused(db.Close(), syscall.EFBIG)
	restore()
	b.holds(b.open(backend.Config{}), 0)
	return true
}

func inStack(function string) bool {
	stacks := make([]byte, 1<<20)
	return bytes.Contains(stacks[:runtime.Stack(stacks, true)], []byte(function))
}

func (b *bucket) used() (size int64) {
	entries, err := os.ReadDir(b.path)
	b.is(err, nil)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			size += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
	}
	return size
}

func TestDeletedRecordsGiveTheirRoomBack(t *testing.T) {
	effort.Slow(t)
	for name, size := range map[string]int{"small": 10_000, "large": 100_000} {
		t.Run(name, func(t *testing.T) {
			onEngines(t, folderEngines, func(b *bucket, db backend.Backend) {
				const total = 8_000_000
				for first, n := 0, 100_000/size; first < total/size; first += n {
					b.is(b.put(db, first, n, size), nil)
				}
				b.is(db.Close(), nil)
				db = b.open(backend.Config{})
				b.is(b.put(db, 1, total/size, -1), nil)
				for deadline := time.Now().Add(20 * time.Second); b.used() > total/3; time.Sleep(5 * time.Millisecond) {
					if time.Now().After(deadline) {
						b.Fatalf("%d bytes are still in use", b.used())
					}
				}
				b.is(checkFiles(b.Context(), db), nil)
				b.is(db.Close(), nil)
				b.holds(b.open(backend.Config{}), 0)
			})
		})
	}
}
