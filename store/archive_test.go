package store_test

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/store"
)

// The suite that runs on a folder and on S3 is in store/s3.

// simulatedArchive opens a store in memory, whose archive is on a machine of its own.
func simulatedArchive(t *testing.T, retain time.Duration) (s *store.Store, remote *faults.Machine, url string) {
	local, remote, engine := faults.NewMachine(0), faults.NewMachine(0), fmt.Sprint("simulated", hookedEngines.Add(1))
	backend.Register(engine, local.Driver(0))
	url = archiveURL(remote.NewArchive())
	o := store.Options{Buckets: 1, Tokens: 4, Engine: engine, Memory: 1 << 20, Archive: url, Retain: retain}
	return open(t, "/simulated", o.InFolder(local.Folder())), remote, url
}

func TestWritesAreShippedWithinASecondAndAnIdleStoreSendsNothing(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		s, remote, _ := simulatedArchive(t, time.Minute)
		synctest.Wait()
		before := remote.Calls()
		for i := range 100 {
			is(t, s.Put(ctx, []byte(key(i)), nil), nil)
			time.Sleep(50 * time.Millisecond)
			equal(t, must(s.Stats(ctx))(t).Archive.Lag < time.Second, true)
		}
		time.Sleep(time.Second)
		equal(t, must(s.Stats(ctx))(t).Archive.Backlog, 0)
		calls := remote.Calls()
		equal(t, calls-before < 3*10, true) // two reads come before each segment
		time.Sleep(time.Hour)
		equal(t, remote.Calls(), calls)
	})
}

func TestPruningKeepsAllThatRetainNeeds(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		const retain = 10 * time.Minute
		s, _, url := simulatedArchive(t, retain)
		began := time.Now()
		for i := range 60 {
			is(t, s.Put(ctx, []byte("k"), []byte(strings.Repeat(key(i), 10_000))), nil)
			time.Sleep(time.Minute)
			if spans := must(store.ListArchive(ctx, url))(t).Spans; len(spans) != 1 || (i > 10 && time.Since(spans[0].From) < retain) {
				t.Fatalf("at minute %d it restores %v", i, spans)
			}
		}
		equal(t, must(store.VerifyArchive(ctx, url))(t).Spans[0].From.After(began.Add(30*time.Minute)), true)
	})
}

// The fixture is a base with a key that expires, and a log with a range delete after the instant.
func TestTheArchiveOfEveryFormatStillRestores(t *testing.T) {
	for format := 2; format <= manifest.Format; format++ {
		checkArchiveFixture(t, fmt.Sprintf("testdata/format-%d-archive.zip", format))
	}
}

func checkArchiveFixture(t *testing.T, path string) {
	instant := time.Date(2020, 1, 1, 0, 30, 0, 0, time.UTC)
	if _, err := os.Stat(path); *writeFixture && errors.Is(err, fs.ErrNotExist) {
		addArchiveFixture(t, path, instant)
	}
	files, dir := must(zip.OpenReader(path))(t), t.TempDir()
	is(t, errors.Join(os.CopyFS(dir, files), files.Close()), nil)
	equal(t, len(must(store.VerifyArchive(ctx, dir))(t).Spans), 1)
	for at, want := range map[time.Time]contents{instant: {"a": "1", "b": "2", "timed": "3"}, {}: {"c": "4", "timed": "3"}} {
		to := filepath.Join(t.TempDir(), "restored")
		is(t, store.RestoreArchive(ctx, to, dir, at, nil), nil)
		s := open(t, to, &store.Options{MustExist: true})
		holds(t, s, want)
		equal(t, must(s.GetItem(ctx, []byte("timed")))(t).Expires.UTC(), fixtureExpiry)
	}
}

func addArchiveFixture(t *testing.T, path string, instant time.Time) {
	home, dir := t.TempDir(), t.TempDir()
	session := func(at time.Time, archive string, write func(*store.Store) error) {
		s := open(t, home, store.Options{Buckets: 2, Tokens: 30, Archive: archive}.WithClock(func() time.Time { return at }))
		is(t, write(s), nil)
		is(t, s.Close(), nil)
	}
	early := instant.Add(-time.Minute)
	session(early, "", func(s *store.Store) error {
		return errors.Join(s.Put(ctx, []byte("a"), []byte("1")), s.PutTTL(ctx, []byte("timed"), []byte("3"), fixtureExpiry.Sub(early)))
	})
	session(early, dir, func(s *store.Store) error { return s.Put(ctx, []byte("b"), []byte("2")) })
	session(instant.Add(time.Minute), dir, func(s *store.Store) error {
		return errors.Join(s.DeleteRange(ctx, store.Range{End: []byte("d")}), s.Put(ctx, []byte("c"), []byte("4")))
	})
	var packed bytes.Buffer
	w := zip.NewWriter(&packed)
	is(t, errors.Join(w.AddFS(os.DirFS(dir)), w.Close()), nil)
	is(t, os.WriteFile(path, packed.Bytes(), 0o600), nil)
}

func TestALargeLoadIsArchivedToo(t *testing.T) {
	t.Parallel()
	archive, to, l := t.TempDir(), t.TempDir(), numbered{2000, 1000}
	s := open(t, t.TempDir(), store.Options{Buckets: 2, Memory: 4 << 20, Archive: archive}.SortingAfter(10_000))
	must(s.Load(ctx, l.all(goOn)))(t)
	is(t, s.Close(), nil)
	is(t, store.RestoreArchive(ctx, to, archive, time.Time{}, nil), nil)
	holds(t, open(t, to, nil), l.first(2000, contents{}))
}
