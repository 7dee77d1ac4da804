package s3

// One suite for both kinds of archive: each test runs on a folder and on a real S3 server.

import (
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	_ "github.com/ringshard/ringshard/backend/pebble"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
)

var latest time.Time

func TestEveryInstantRestoresAsItWas(t *testing.T) {
	everywhere(t, func(t *testing.T, p *place) {
		dir, before := t.TempDir(), time.Now()
		s := p.open(t, dir, store.Options{Engine: "pebble", Ordered: p.folder})
		history := map[time.Time]string{}
		note := func(err error) {
			is(t, err, nil)
			history[time.Now()] = contents(t, s)
		}
		note(nil)
		put(t, s, "a=1", "b=2", "c=3", "d=")
		note(s.PutTTL(ctx, []byte("e"), []byte("timed"), time.Hour))
		must(s.Resize(ctx, 3, nil))(t)
		note(s.DeleteRange(ctx, store.Range{Start: []byte("b"), End: []byte("d")}))
		is(t, s.Close(), nil)

		s = must(store.Open(ctx, dir, nil))(t) // the manifest knows the archive
		note(s.Delete(ctx, []byte("a")))
		is(t, s.Close(), nil)
		for instant, want := range history {
			assert.Equal(t, p.at(t, instant), want)
		}
		assert.Equal(t, p.at(t, latest), "d= e=timed")

		report := must(store.VerifyArchive(ctx, p.url))(t)
		assert.Equal(t, slices.Equal(must(store.ListArchive(ctx, p.url))(t).Spans, report.Spans) && len(report.Spans) == 1, true)
		says(t, store.RestoreArchive(ctx, t.TempDir(), p.url, before, nil), "before the archive", report.Spans[0].From.Format(time.RFC3339Nano))
		says(t, store.RestoreArchive(ctx, t.TempDir(), p.url, time.Now().Add(time.Hour), nil), "in the future")
	})
}

func TestAMissingOrDamagedPieceIsNamedAndLeavesNoStore(t *testing.T) {
	everywhere(t, func(t *testing.T, p *place) {
		dir := t.TempDir()
		s := must(store.Open(ctx, dir, &store.Options{Buckets: 2, Tokens: 16}))(t)
		put(t, s, "old=1")
		is(t, s.Close(), nil)
		s = p.open(t, dir, store.Options{})
		put(t, s, "new=2")
		is(t, s.Close(), nil)
		names, storage := p.pieces(t, "bases", "parts", "log"), p.storage(t)
		log := p.pieces(t, "log")
		for _, name := range names {
			whole := must(storage.Read(ctx, name))(t)
			check := func() {
				to := t.TempDir()
				if _, err := store.VerifyArchive(ctx, p.url); err == nil { // no restore needs the claim, or the last, empty segment
					assert.Equal(t, name == log[0] || name == log[len(log)-1], true)
					assert.Equal(t, p.at(t, latest), "new=2 old=1")
					return
				}
				is(t, store.RestoreArchive(ctx, to, p.url, latest, nil), store.ErrCorrupt, name)
				is(t, assert.ErrorOf(store.Open(ctx, to, &store.Options{MustExist: true})), store.ErrNoStore)
			}
			is(t, storage.Remove(ctx, []string{name}), nil)
			check()
			flipped := slices.Clone(whole)
			flipped[len(flipped)/2] ^= 1
			is(t, storage.Create(ctx, name, flipped), nil)
			check()
			is(t, storage.Remove(ctx, []string{name}), nil)
			is(t, storage.Create(ctx, name, whole), nil)
		}

		// The store finds the loss when it opens, and mends the archive with a base.
		is(t, storage.Remove(ctx, p.pieces(t, "parts")), nil)
		is(t, p.open(t, dir, store.Options{}).Close(), nil)
		assert.Equal(t, p.at(t, latest), "new=2 old=1")
	})
}

func TestAnOutageIsLoudAndACrashInItLeavesNoGap(t *testing.T) {
	everywhere(t, func(t *testing.T, p *place) {
		dir, logged := filepath.Join(t.TempDir(), "store"), &journal{}
		s := p.open(t, dir, store.Options{Logger: slog.New(slog.NewTextHandler(logged, nil))})
		end := p.outage(t)
		put(t, s, "spooled=1")
		between := time.Now()
		is(t, s.Checkpoint(ctx), nil)
		put(t, s, "journaled=2")
		says(t, s.SyncArchive(ctx), "the archive")
		stats := must(s.Stats(ctx))(t).Archive
		assert.Equal(t, stats.Error != "" && stats.Backlog > 0 && stats.Lag > 0, true)
		assert.Equal(t, strings.Contains(logged.String(), "level=ERROR"), true)

		killed := copyOf(t, dir)
		says(t, s.Close(), "the store has every write, but the archive")
		replace(t, dir, killed)
		end()
		s = p.open(t, dir, store.Options{})
		assert.Equal(t, must(s.Stats(ctx))(t).Archive.Error, "")
		assert.Equal(t, p.at(t, between), "spooled=1")
		assert.Equal(t, p.at(t, latest), "journaled=2 spooled=1")
		assert.Equal(t, len(p.pieces(t, "bases")), 1)
		assert.Equal(t, len(must(filepath.Glob(filepath.Join(dir, "spool-*")))(t)), 0)
	})
}

func TestAGapIsRefusedAndHealedByABase(t *testing.T) {
	everywhere(t, func(t *testing.T, p *place) {
		dir := t.TempDir()
		s := p.open(t, dir, store.Options{})
		put(t, s, "a=1")
		is(t, s.SyncArchive(ctx), nil)
		end := p.outage(t)
		put(t, s, "b=2")
		inGap := time.Now()
		says(t, s.Close(), "the archive")
		for _, file := range must(filepath.Glob(filepath.Join(dir, "spool-*")))(t) {
			is(t, os.Truncate(file, 10), nil)
		}
		end()
		s = p.open(t, dir, store.Options{})
		assert.Equal(t, must(s.Stats(ctx))(t).Archive.Gaps, 1)
		assert.Equal(t, p.at(t, latest), "a=1 b=2")
		is(t, store.RestoreArchive(ctx, t.TempDir(), p.url, inGap, nil), store.ErrCorrupt, "gap")
		report := must(store.ListArchive(ctx, p.url))(t)
		assert.Equal(t, len(report.Spans), 2)
		assert.Equal(t, p.at(t, report.Spans[0].To), "a=1")
	})
}

func TestNoOtherStoreContinuesAnArchive(t *testing.T) {
	everywhere(t, func(t *testing.T, p *place) {
		dir, named := filepath.Join(t.TempDir(), "store"), &store.Options{Archive: p.url}
		s := p.open(t, dir, store.Options{})
		put(t, s, "a=1")
		is(t, s.Close(), nil)
		older, twin := copyOf(t, dir), copyOf(t, dir)

		restored := t.TempDir() // as after the loss of the machine
		says(t, assert.ErrorOf(store.Open(ctx, restored, named)), "restore it")
		is(t, store.RestoreArchive(ctx, restored, p.url, latest, named), nil)
		says(t, assert.ErrorOf(store.Open(ctx, restored, named)), "another store")
		says(t, assert.ErrorOf(store.Open(ctx, twin, named)), "a copy")
		if link := filepath.Join(t.TempDir(), "link"); p.folder && os.Symlink(p.url, link) == nil {
			says(t, assert.ErrorOf(store.Open(ctx, twin, &store.Options{Archive: link})), "a copy")
		}
		s = must(store.Open(ctx, twin, nil))(t)
		put(t, s, "twin=1")
		assert.Equal(t, strings.Contains(must(s.Stats(ctx))(t).Archive.Error, "a copy"), true)
		is(t, s.Close(), nil)

		s = p.open(t, dir, store.Options{})
		put(t, s, "b=2")
		is(t, s.Close(), nil)
		replace(t, dir, older)
		says(t, assert.ErrorOf(store.Open(ctx, dir, named)), "older copy")
		s = must(store.Open(ctx, dir, nil))(t)
		put(t, s, "b=other", "c=3")
		says(t, s.Close(), "older copy")
		says(t, assert.ErrorOf(store.Open(ctx, dir, named)), "older copy") // although it has more writes by now
		assert.Equal(t, p.at(t, latest), "a=1 b=2")

		s = must(store.Open(ctx, dir, &store.Options{Archive: store.NoArchive}))(t)
		assert.Equal(t, must(s.Stats(ctx))(t).Archive, nil)
		is(t, s.Close(), nil)
	})
}

func TestAFormerOwnerStopsShipping(t *testing.T) {
	everywhere(t, func(t *testing.T, p *place) {
		dir := filepath.Join(t.TempDir(), "store")
		former := p.open(t, dir, store.Options{})
		put(t, former, "a=1")
		is(t, former.SyncArchive(ctx), nil)
		// A clone on another machine cannot see the original.
		clone, manifest := copyOf(t, dir), filepath.Join(dir, "MANIFEST")
		is(t, os.Rename(manifest, dir+".hidden"), nil)
		successor := p.open(t, clone, store.Options{})
		is(t, os.Rename(dir+".hidden", manifest), nil)
		put(t, successor, "b=successor")
		is(t, successor.Close(), nil)
		put(t, former, "b=former")
		says(t, former.SyncArchive(ctx), "former owner")
		assert.Equal(t, p.at(t, latest), "a=1 b=successor")
	})
}

func TestBasesFollowGrowthAndRepairAndOldOnesArePruned(t *testing.T) {
	everywhere(t, func(t *testing.T, p *place) {
		s := p.open(t, t.TempDir(), store.Options{Memory: 1 << 20, Retain: time.Nanosecond})
		first := p.pieces(t, "bases")[0]
		must(s.Repair(ctx))(t)
		is(t, s.SyncArchive(ctx), nil)
		repaired := must(s.Stats(ctx))(t).Archive.Base
		assert.Equal(t, slices.Equal(p.pieces(t, "bases"), []string{first}), false)
		for range 8 {
			put(t, s, "big="+strings.Repeat("x", 100<<10))
		}
		is(t, s.Close(), nil)
		report := must(store.VerifyArchive(ctx, p.url))(t)
		assert.Equal(t, len(report.Bases) == 1 && report.Bases[0].Time.After(repaired), true)
		assert.Equal(t, len(p.pieces(t, "parts")), 1)
		assert.Equal(t, slices.Contains(p.pieces(t, "log"), "log/0000000000000001"), false)
		assert.Equal(t, p.at(t, latest), "big=xxxxxxxxxxxx")
	})
}
