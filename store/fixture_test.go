package store_test

import (
	"archive/zip"
	"bytes"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
	"github.com/ringshard/ringshard/store"
)

// Each file in testdata holds what one format version wrote, and is never written
// again: keys and records, both with a move half done and a journal to replay, a
// closed store on each other engine, and a backup. From format 2 on there is also an
// ordered store, with keys that expire and a range delete to replay, and its backup.

var writeFixture = flag.Bool("write-fixture", false, "add the fixture of the present format version")

const fixtureSize, fixtureFirst = 120, 1

func fixturePath(format int) string { return fmt.Sprintf("testdata/format-%d.zip", format) }

func fixtureKeys() contents {
	data := sample(fixtureSize)
	delete(data, key(3))
	data[key(4)], data["\x00/\xff"] = "overwritten", ""
	return data
}

func TestEveryFormatStillOpens(t *testing.T) {
	if *writeFixture {
		addFixture(t)
	}
	for format := 1; format <= manifest.Format; format++ {
		files, dir := must(zip.OpenReader(fixturePath(format)))(t), t.TempDir()
		is(t, errors.Join(os.CopyFS(dir, files), files.Close()), nil)
		is(t, store.Restore(ctx, filepath.Join(dir, "restored"), bytes.NewReader(must(os.ReadFile(filepath.Join(dir, "backup")))(t)), nil), nil)
		for _, name := range []string{"keys", "badger", "pebble", "restored"} {
			s := open(t, filepath.Join(dir, name), &store.Options{MustExist: true})
			stats := must(s.Stats(ctx))(t)
			equal(t, stats.Move != nil && stats.Backlog > 0, name == "keys")
			holds(t, s, fixtureKeys())
			must(s.Resume(ctx, nil))(t)
			for k, v := range fixtureKeys() { // which a change of the hash would break
				equal(t, string(must(s.Get(ctx, []byte(k)))(t)), v)
			}
			equal(t, must(s.Verify(ctx))(t).Digest, stats.Digest)
		}
		if format >= 2 {
			checkOrderedFixture(t, dir)
		}
		r := openRecords(t, filepath.Join(dir, "records"), &store.Options{MustExist: true})
		equal(t, must(r.Append(ctx, []byte(key(fixtureSize+1))))(t), fixtureFirst+fixtureSize+1)
		equal(t, must(r.Resume(ctx, nil))(t).Keys > 0, true)
		equal(t, must(r.Verify(ctx))(t).Keys, fixtureSize+2)
		for i := range fixtureSize + 2 {
			equal(t, string(must(r.Get(ctx, shard.Label(fixtureFirst+i)))(t)), key(i))
		}
	}
}

func addFixture(t *testing.T) {
	if _, err := os.Stat(fixturePath(manifest.Format)); err == nil {
		t.Fatalf("%s exists, and must stay as it is", fixturePath(manifest.Format))
	}
	dir, shape := t.TempDir(), store.Options{Buckets: 3, Window: 2, First: fixtureFirst, Tokens: 30, Separator: "/"}
	s, _, _ := filled(t, shape, fixtureSize)
	halfway(t, s.Core(), rebalance.Move{Kind: rebalance.Resize, Buckets: 4}, rebalance.Options{})
	is(t, errors.Join(s.Delete(ctx, []byte(key(3))), s.Put(ctx, []byte(key(4)), []byte("overwritten")), s.Put(ctx, []byte("\x00/\xff"), nil)), nil)
	is(t, os.CopyFS(filepath.Join(dir, "keys"), os.DirFS(must(s.Stats(ctx))(t).Location)), nil)

	var backup bytes.Buffer
	is(t, s.Backup(ctx, &backup), nil)
	is(t, os.WriteFile(filepath.Join(dir, "backup"), backup.Bytes(), 0o600), nil)
	for _, engine := range []string{"badger", "pebble"} {
		is(t, store.Restore(ctx, filepath.Join(dir, engine), bytes.NewReader(backup.Bytes()), &store.Options{Engine: engine, Buckets: 2}), nil)
	}

	r := openRecords(t, t.TempDir(), &shape)
	for i := range fixtureSize + 1 {
		if i == fixtureSize {
			halfway(t, r.Core(), rebalance.Move{Kind: rebalance.Expand, Buckets: 4}, rebalance.Options{})
		}
		must(r.Append(ctx, []byte(key(i))))(t)
	}
	is(t, os.CopyFS(filepath.Join(dir, "records"), os.DirFS(must(r.Stats(ctx))(t).Location)), nil)

	addOrderedFixture(t, dir)
	var packed bytes.Buffer
	w := zip.NewWriter(&packed)
	is(t, errors.Join(w.AddFS(os.DirFS(dir)), w.Close(), os.MkdirAll("testdata", 0o750)), nil)
	is(t, os.WriteFile(fixturePath(manifest.Format), packed.Bytes(), 0o600), nil)
}

var fixtureExpiry = time.Date(2200, 1, 2, 3, 4, 5, 6, time.UTC)

func addOrderedFixture(t *testing.T, dir string) {
	s, _, _ := filled(t, store.Options{Buckets: 2, Tokens: 30, Ordered: true}, fixtureSize)
	expire := func(i int, at time.Time) {
		must(s.LoadItems(ctx, func(yield func(store.Item, error) bool) {
			yield(store.Item{Entry: store.Entry{Key: []byte(key(i)), Value: []byte("timed")}, Expires: at}, nil)
		}))(t)
	}
	expire(0, fixtureExpiry)
	halfway(t, s.Core(), rebalance.Move{Kind: rebalance.Resize, Buckets: 3}, rebalance.Options{})
	expire(1, fixtureExpiry)
	expire(2, time.Unix(1, 0))
	is(t, s.DeleteRange(ctx, store.Range{Start: []byte(key(10)), End: []byte(key(20))}), nil)
	is(t, os.CopyFS(filepath.Join(dir, "ordered"), os.DirFS(must(s.Stats(ctx))(t).Location)), nil)
	var backup bytes.Buffer
	is(t, s.Backup(ctx, &backup), nil)
	is(t, os.WriteFile(filepath.Join(dir, "ordered.backup"), backup.Bytes(), 0o600), nil)
}

func checkOrderedFixture(t *testing.T, dir string) {
	want := sample(fixtureSize)
	want[key(0)], want[key(1)] = "timed", "timed"
	maps.DeleteFunc(want, func(k, _ string) bool { return k == key(2) || (k >= key(10) && k < key(20)) })
	is(t, store.Restore(ctx, filepath.Join(dir, "ordered-restored"), bytes.NewReader(must(os.ReadFile(filepath.Join(dir, "ordered.backup")))(t)), nil), nil)
	for _, name := range []string{"ordered", "ordered-restored"} {
		s := open(t, filepath.Join(dir, name), &store.Options{MustExist: true, Ordered: true})
		same(t, must(dump(s))(t), want)
		must(s.Resume(ctx, nil))(t)
		must(s.Compact(ctx, nil, nil))(t)
		holds(t, s, want)
		for i := range 2 {
			equal(t, must(s.GetItem(ctx, []byte(key(i))))(t).Expires.UTC(), fixtureExpiry)
		}
	}
}
