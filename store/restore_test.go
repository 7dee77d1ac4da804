package store_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/store"
)

func backupOf(t *testing.T, s *store.Core) []byte {
	var backup bytes.Buffer
	is(t, s.Backup(ctx, &backup), nil)
	return backup.Bytes()
}

func TestTheCallThatOpenedAStoreOpensItsCopies(t *testing.T) {
	effort.Slow(t)
	first := store.Options{Buckets: 4, Window: 2, First: 3, Tokens: 97, Separator: "-", Engine: "pebble"}
	s, dir, data := filled(t, first, 20)
	must(s.Resize(ctx, 3, nil))(t)
	backup := backupOf(t, s.Core())
	is(t, s.Close(), nil)

	restored, salvage, again := t.TempDir(), t.TempDir(), t.TempDir()
	is(t, store.Restore(ctx, restored, bytes.NewReader(backup), nil), nil)
	must(store.Salvage(ctx, dir, salvage, &store.Options{Buckets: 1, Engine: "bolt"}))(t)
	must(store.Salvage(ctx, salvage, again, nil))(t)
	for dir, want := range map[string]string{restored: "3pebble", salvage: "1bolt", again: "1bolt"} {
		for _, never := range []store.Options{{Buckets: 5}, {Window: 5}, {First: 1}, {Tokens: 500}, {Engine: "badger"}, {Separator: "/"}} {
			says(t, errorOf(store.Open(ctx, dir, &never)), "the options ask for")
		}
		s := open(t, dir, &first)
		buckets := must(s.Stats(ctx))(t).Buckets
		equal(t, fmt.Sprint(len(buckets), buckets[0].Engine), want)
		holds(t, s, data)
	}
}

func TestARestoredStoreKnowsTheLastMovesOfItsOriginal(t *testing.T) {
	s, _, _ := filled(t, store.Options{Buckets: 2, Engine: "memory"}, 20)
	for _, move := range []func(*store.Store) error{
		func(s *store.Store) error { return errorOf(s.Expand(ctx, 3, nil)) },
		func(s *store.Store) error { return errorOf(s.Drain(ctx, 2, nil)) },
	} {
		is(t, move(s), nil)
		dir := t.TempDir()
		is(t, store.Restore(ctx, dir, bytes.NewReader(backupOf(t, s.Core())), nil), nil)
		restored := open(t, dir, nil)
		is(t, move(restored), nil)
		equal(t, must(restored.Stats(ctx))(t).Buckets[0].Engine, "bolt")
	}
}

func TestRestoringRecordsWarnsOfTheirIDs(t *testing.T) {
	r := openRecords(t, t.TempDir(), &store.Options{Buckets: 1})
	must(r.AppendBatch(ctx, [][]byte{{1}, {2}}))(t)
	var log bytes.Buffer
	is(t, store.Restore(ctx, t.TempDir(), bytes.NewReader(backupOf(t, r.Core())), &store.Options{Logger: slog.New(slog.NewTextHandler(&log, nil))}), nil)
	says(t, fmt.Errorf("%s", &log), "record IDs", "next=2")
}

func TestAReaderThatPanicsOrBlocksLeavesNoLockAndNoStore(t *testing.T) {
	s, _, data := filled(t, store.Options{Buckets: 1}, 20)
	backup, dir := backupOf(t, s.Core()), t.TempDir()
	restore := func(ctx context.Context, then func()) (panicked any, err error) {
		defer func() { panicked = recover() }()
		return nil, store.Restore(ctx, dir, io.MultiReader(bytes.NewReader(backup[:len(backup)-5]), onRead(then)), nil)
	}
	nothingIsLeft := func() {
		for _, file := range must(os.ReadDir(dir))(t) {
			equal(t, filepath.Base(file.Name()), "LOCK")
		}
	}
	waiting, cancel := context.WithCancel(ctx)
	for _, ctx := range []context.Context{ctx, waiting} {
		panicked, _ := restore(ctx, func() { panic("the reader's") })
		equal(t, panicked, "the reader's")
		nothingIsLeft()
	}
	blocked := make(chan struct{})
	defer close(blocked)
	_, err := restore(waiting, func() { cancel(); <-blocked })
	is(t, err, context.Canceled)
	nothingIsLeft()

	is(t, store.Restore(ctx, dir, bytes.NewReader(backup), nil), nil)
	holds(t, open(t, dir, nil), data)
}
