package store_test

import (
	"fmt"
	"io/fs"
	"maps"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/archive"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// archiveURL returns a new URL that leads to a storage.
func archiveURL(storage archive.Storage) string {
	scheme := fmt.Sprint("simulated", hookedEngines.Add(1))
	archive.Register(scheme, func(string) (archive.Storage, error) { return storage, nil })
	return scheme + "://archive"
}

// restored returns what a life's archive holds for an instant.
func (l *life) restored(from *faults.Archive, at time.Time) contents {
	m, engine := faults.NewMachine(0), l.engine+"r"
	backend.Register(engine, m.Driver(0))
	o := store.Options{Engine: engine, Buckets: 1, Memory: 1 << 20}.InFolder(m.Folder())
	is(l, store.RestoreArchive(ctx, "/restored", archiveURL(from.Copy()), at, o), nil)
	copied := &life{scenario: l.scenario}
	if l.scenario.records {
		copied.records = must(store.OpenRecords(ctx, "/restored", o))(l)
		copied.core = copied.records.Core()
	} else {
		copied.keys = must(store.Open(ctx, "/restored", o))(l)
		copied.core = copied.keys.Core()
	}
	data := must(copied.dump())(l)
	is(l, copied.close(), nil)
	return data
}

// shipping goes through checkpoints ahead of the archive, a move, a reopening, new bases and
// pruning. It runs in a bubble, where no wait takes time.
func shipping(l *life) {
	const retain = time.Minute
	storage := l.machine.NewArchive()
	url := archiveURL(storage)
	l.adjust = func(o *store.Options) { o.Archive, o.Retain = url, retain }
	ship := func() { l.try(func() error { return l.durably(l.core.SyncArchive) }) }
	ship()
	l.writeSome(3)
	l.checkpoint() // before the next segment is due
	l.writeSome(1)
	l.move(spread, rebalance.Options{}, 0)
	l.try(l.close)
	ship()
	if l.failures <= 1 { // one crash leaves no gap
		report := must(store.VerifyArchive(ctx, archiveURL(storage.Copy())))(l)
		equal(l, len(report.Spans), 1)
	}
	var then contents
	var instant time.Time
	for range 2 {
		time.Sleep(retain + time.Second)
		l.writeSome(1)
		ship()
		time.Sleep(time.Millisecond)
		then, instant = maps.Clone(l.now), time.Now()
		time.Sleep(time.Second)
	}
	l.writeSome(1)
	ship()
	synctest.Wait()
	same(l, l.restored(storage, time.Time{}), l.now)
	if l.failures <= 1 {
		same(l, l.restored(storage, instant), then)
	}
	if l.where == "passing at call 0" {
		is(l, errorOf(storage.Copy().Read(ctx, "log/0000000000000001")), fs.ErrNotExist)
	}
}

func TestNoFaultAtAnyCallHarmsTheArchive(t *testing.T) {
	effort.Slow(t)
	t.Parallel()
	for _, s := range []scenario{
		{name: "keys", script: shipping, buckets: 3},
		{name: "relaxed ordered keys", relaxed: true, ordered: true, script: shipping, buckets: 3},
		{name: "records", records: true, script: shipping, buckets: 3},
	} {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			engine := fmt.Sprint("simulated", hookedEngines.Add(1))
			once := func(mode faults.Mode, n int) (calls int) {
				synctest.Test(t, func(t *testing.T) { calls = live(t, s, engine, mode, n) })
				return calls
			}
			calls, stride := once(faults.Passing, 0), len(faults.Modes)*sweepStride(8)+1
			for n := 1; n <= calls; n++ {
				for i, mode := range faults.Modes {
					if *soak || (n*len(faults.Modes)+i)%stride == len(s.name)%stride {
						once(mode, n)
					}
				}
			}
			t.Logf("%d calls", calls)
		})
	}
}
