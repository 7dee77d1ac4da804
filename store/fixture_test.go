package store_test

import (
	"archive/zip"
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
	"github.com/ringshard/ringshard/store"
)

// Each file in testdata holds what one format version wrote, and is never written
// again: keys and records, both with a move half done and a journal to replay, a
// closed store on each other engine, and a backup.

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

	var packed bytes.Buffer
	w := zip.NewWriter(&packed)
	is(t, errors.Join(w.AddFS(os.DirFS(dir)), w.Close(), os.MkdirAll("testdata", 0o750)), nil)
	is(t, os.WriteFile(fixturePath(manifest.Format), packed.Bytes(), 0o600), nil)
}
