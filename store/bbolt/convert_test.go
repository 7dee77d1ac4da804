package bbolt_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	realbolt "go.etcd.io/bbolt"
	"golang.org/x/sync/errgroup"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/standin"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/bbolt"
)

const converted = "app.db app.db."

// realFile makes a bbolt file with an empty bucket and whatever a random program leaves, and returns its dump too.
func realFile(t *testing.T, pageSize int, more func(*realbolt.Bucket) error) (path, dump string) {
	path = newPath(t)
	db := openReal(t, path, pageSize)
	for n := range 150 {
		onReal(db).step(7, n)
	}
	ok(t, db.Update(func(tx *realbolt.Tx) error {
		b := assert.Must(tx.CreateBucket(name))(t)
		if more != nil {
			return more(b)
		}
		return b.SetSequence(41)
	}))
	dump = onReal(db).dump()
	ok(t, db.Close())
	return path, dump
}

func keptOriginal(t *testing.T, path string) string {
	return filepath.Join(assert.Must(marker.Resolve(path))(t), standin.OriginalName)
}

func contents(t *testing.T, path string) string { return string(assert.Must(os.ReadFile(path))(t)) }

func TestOpenConvertsABboltFileAndKeepsTheOriginal(t *testing.T) {
	t.Parallel()
	path, dump := realFile(t, 1024, nil)
	ok(t, os.Chmod(path, 0o640))
	ok(t, os.WriteFile(path+".bbolt-original", []byte("an older one"), 0o600))
	before := contents(t, path)
	db := open(t, path, small())
	agree(t, "once converted", onOurs(db).dump(), dump)
	assert.Equal(t, contents(t, path+".bbolt-original"), "an older one")
	assert.Equal(t, contents(t, keptOriginal(t, path)) == before, true)
	assert.Equal(t, assert.Must(os.Stat(path))(t).Mode(), 0o640)
	ok(t, db.Close())
	assert.Is(t, assert.ErrorOf(realbolt.Open(path, 0o600, nil)), bbolt.ErrInvalid)
}

func TestReadOnlyChangesNothingBesideABboltFile(t *testing.T) {
	path, dump := realFile(t, 0, nil)
	before, temporary := contents(t, path), newPath(t)
	t.Setenv("TMPDIR", temporary)
	ok(t, os.Mkdir(temporary, 0o700))
	db := open(t, path, &bbolt.Options{ReadOnly: true})
	agree(t, "read-only", onOurs(db).dump(), dump)
	assert.Equal(t, put(db, "k", "v"), bbolt.ErrDatabaseReadOnly)
	assert.Is(t, assert.ErrorOf(realbolt.Open(path, 0o600, &realbolt.Options{Timeout: time.Millisecond})), bbolt.ErrTimeout)
	ok(t, db.Close())
	assert.Equal(t, filesBeside(t, path)+filesBeside(t, temporary+"/x"), "app.db")
	assert.Equal(t, contents(t, path) == before, true)
}

// convertUpTo stops after a step of the conversion, and says so.
func convertUpTo(args []string) error {
	standin.Reached = func(step standin.Step) {
		if string(step) == args[1] {
			fmt.Println("stopped")
			time.Sleep(time.Hour)
		}
	}
	options := small()
	options.Store.Locations = args[2:]
	return assert.ErrorOf(bbolt.Open(args[0], 0o600, options))
}

func TestAKilledConversionIsDoneAgainAndLeavesNothingOver(t *testing.T) {
	t.Parallel()
	for _, step := range []standin.Step{standin.Drafted, standin.Filled, standin.Kept, standin.Placed} {
		path, dump := realFile(t, 0, nil)
		options, otherDisk := small(), t.TempDir()
		options.Store.Locations = []string{otherDisk}
		lines, kill := startChild(t, "convert", path, fmt.Sprint(step), otherDisk)
		lines.Scan()
		assert.Equal(t, lines.Text(), "stopped")
		if kill(); step != standin.Placed { // the old program may run once more
			db := openReal(t, path, 0)
			ok(t, db.Update(func(tx *realbolt.Tx) error { return tx.Bucket(name).Put([]byte("late"), []byte("write")) }))
			dump = onReal(db).dump()
			ok(t, db.Close())
		}
		agree(t, fmt.Sprint("killed after step ", step), onOurs(open(t, path, options)).dump(), dump)
		assert.Equal(t, filesBeside(t, path), converted)
		assert.Equal(t, bytes.Count([]byte(filesBeside(t, otherDisk+"/x")), []byte("bucket-")), 2)
	}
}

func TestOpensThatRaceConvertOnce(t *testing.T) {
	t.Parallel()
	path, _ := realFile(t, 0, nil)
	var opens errgroup.Group
	for range 4 {
		opens.Go(func() error {
			db, err := bbolt.Open(path, 0o600, small())
			if err != nil {
				return err
			}
			return errors.Join(update(db, func(b *bbolt.Bucket) error { return assert.ErrorOf(b.NextSequence()) }), db.Close())
		})
	}
	ok(t, opens.Wait())
	ok(t, update(open(t, path, nil), func(b *bbolt.Bucket) error {
		assert.Equal(t, b.Sequence(), 45)
		return nil
	}))
	assert.Equal(t, filesBeside(t, path), converted)
}

func TestAFileThatCannotBeConvertedIsLeftAlone(t *testing.T) {
	t.Parallel()
	ordered := func(b *realbolt.Bucket) error {
		return errors.Join(b.Put([]byte("order-1"), []byte("v")), b.Put([]byte("order-2"), []byte("v")))
	}
	for _, c := range []struct {
		more   func(*realbolt.Bucket) error
		damage func([]byte) []byte
		want   error
		says   string
	}{
		{more: func(b *realbolt.Bucket) error { return b.Put(make([]byte, bbolt.MaxKeySize+1), []byte("v")) }, want: bbolt.ErrKeyTooLarge, says: `"things"`},
		{damage: func(file []byte) []byte { return file[:5*4096] }, want: store.ErrCorrupt, says: "cut short"},
		{damage: func(file []byte) []byte { clear(file[2*4096:]); return file }, want: store.ErrCorrupt, says: "unchanged"},
		{more: ordered, damage: func(file []byte) []byte { return bytes.ReplaceAll(file, []byte("order-1"), []byte("order-3")) }, want: store.ErrCorrupt, says: "out of order"},
		{damage: func([]byte) []byte { return bytes.Repeat([]byte("text"), 9000) }, want: bbolt.ErrInvalid, says: "invalid"},
	} {
		path, _ := realFile(t, 4096, c.more)
		if c.damage != nil {
			ok(t, os.WriteFile(path, c.damage([]byte(contents(t, path))), 0o600))
		}
		before := contents(t, path)
		assert.Is(t, assert.ErrorOf(bbolt.Open(path, 0o600, small())), c.want, c.says)
		assert.Equal(t, filesBeside(t, path), "app.db")
		assert.Equal(t, contents(t, path) == before, true)
	}
}

func TestAKilledConversionLeavesNoShardOnAnotherDisk(t *testing.T) {
	t.Parallel()
	for _, state := range []manifest.State{manifest.Ready, manifest.Creating} {
		path, _ := realFile(t, 0, nil)
		otherDisk := t.TempDir()
		lines, kill := startChild(t, "convert", path, string(standin.Filled), otherDisk)
		lines.Scan()
		kill()
		file := assert.Must(filepath.Glob(path + ".ringshard-*/MANIFEST"))(t)[0]
		m := assert.Must(manifest.Decode([]byte(contents(t, file))))(t)
		m.State = state
		ok(t, os.WriteFile(file, assert.Must(m.Encode())(t), 0o600))
		open(t, path, &bbolt.Options{Store: &store.Options{Buckets: 1, Locations: []string{otherDisk}}})
		assert.Equal(t, bytes.Count([]byte(filesBeside(t, otherDisk+"/x")), []byte("bucket-")), 1)
	}
}

func TestAnOpenThatFailsAfterConvertingSaysHowToUndoThat(t *testing.T) {
	t.Parallel()
	path, _ := realFile(t, 0, nil)
	options := small()
	options.Store.Policy = &rebalance.Policy{MaxBucketBytes: -1}
	assert.Says(t, refusal(path, *options), "bbolt-original over it")
}
