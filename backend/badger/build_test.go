package badger

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestTheBadgerOfGoModIsTheKnownOne(t *testing.T) {
	if thisBuild().unknown {
		t.Fatal("check monitor and bufferPool against this Badger's source, and then raise knownVersion")
	}
}

// opened opens a database, or creates it, until the test ends.
func opened(t *testing.T, b build, dir string, c backend.Config) *database {
	t.Helper()
	db, err := driver{b}.Open(t.Context(), dir, c)
	if errors.Is(err, backend.ErrNotExist) {
		db, err = driver{b}.Create(t.Context(), dir, c)
	}
	assert.Is(t, err, nil)
	t.Cleanup(func() { _ = db.Close() })
	return db.(*database)
}

func large(i int) []byte { return bytes.Repeat([]byte{byte(i + 1)}, valueThreshold) }

// putLarge gives the keys below n values that go to the value log.
func putLarge(t *testing.T, d *database, n int) {
	t.Helper()
	var ops []backend.Op
	for i := range n {
		ops = append(ops, backend.Op{Key: numbered(i), Value: large(i)})
	}
	for len(ops) > 0 {
		take := min(len(ops), 8)
		assert.Is(t, d.Apply(t.Context(), ops[:take]), nil)
		ops = ops[take:]
	}
}

func holdsLarge(t *testing.T, d *database, n int) {
	t.Helper()
	for i := range n {
		assert.Equal(t, bytes.Equal(assert.Must(d.Get(t.Context(), numbered(i)))(t), large(i)), true)
	}
}

func TestOnWindowsABucketIsOnlyRead(t *testing.T) {
	windows, dir := driver{build{system: "windows"}}, filepath.Join(t.TempDir(), "bucket")
	assert.Is(t, assert.ErrorOf(windows.Create(t.Context(), dir, backend.Config{})), errors.ErrUnsupported, "Windows", "bolt")
	assert.Is(t, assert.ErrorOf(os.Stat(dir)), fs.ErrNotExist)

	d := opened(t, build{}, dir, backend.Config{})
	putLarge(t, d, 2)
	assert.Is(t, d.Close(), nil)
	assert.Is(t, assert.ErrorOf(windows.Open(t.Context(), dir, backend.Config{})), errors.ErrUnsupported, "read-only")
	holdsLarge(t, opened(t, windows.build, dir, backend.Config{ReadOnly: true}), 2)
}

func TestOnMacOSACommitEndsWithASyncOfItsLog(t *testing.T) {
	d := opened(t, build{system: "darwin"}, filepath.Join(t.TempDir(), "bucket"), backend.Config{})
	putLarge(t, d, 2)
	holdsLarge(t, d, 2)
	d.writer.watch.log.Name = "absent" // only the sync opens the log by this name
	assert.Is(t, d.Apply(t.Context(), []backend.Op{{Key: numbered(0)}}), fs.ErrNotExist, "absent")
}

func TestAnyErrorThatAnUnknownBadgerLogsDuringAWriteFailsIt(t *testing.T) {
	d := opened(t, build{unknown: true}, filepath.Join(t.TempDir(), "bucket"), backend.Config{})
	assert.Equal(t, d.writer.monitor.buffers.pool, nil)
	assert.Is(t, d.CheckFiles(t.Context()), nil) // which waits for the upkeep of the opening
	log := d.db.Opts().Logger
	log.Errorf("a read has failed")
	putLarge(t, d, 1)
	assert.Says(t, d.writer.heeding(func() error { log.Errorf("in other words"); return nil }), "in other words")
}

func TestAnUnknownBadgersBackgroundWorkIsHeldWhateverItSays(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "bucket")
	d := opened(t, build{unknown: true}, dir, backend.Config{})
	assert.Is(t, d.CheckFiles(t.Context()), nil)
	assert.Is(t, os.Rename(dir, dir+".aside"), nil)
	passed := make(chan struct{})
	go func() {
		defer close(passed)
		d.db.Opts().Logger.Debugf("in other words")
	}()
	assert.Is(t, d.writer.monitor.await(context.Background(), func() bool {
		select {
		case <-passed:
			return true
		case <-time.After(time.Millisecond):
			return false
		}
	}), backend.ErrCorrupt)
	assert.Is(t, os.Rename(dir+".aside", dir), nil)
	<-passed
	putLarge(t, d, 1)
}
