package store_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
	"github.com/ringshard/ringshard/store"
)

func column(t fataler, s *store.Core, field func(rebalance.Bucket) int64) (values []int64) {
	for _, b := range must(s.Stats(ctx))(t).Buckets {
		values = append(values, field(b))
	}
	return values
}

func keysOf(b rebalance.Bucket) int64   { return b.Keys }
func labelsOf(b rebalance.Bucket) int64 { return b.Labels }
func idOf(b rebalance.Bucket) int64     { return int64(b.ID) }

func TestRecordsFollowThePaperToTheLetter(t *testing.T) {
	for _, n := range []int{0, 1, 3, 7, 29, 101} {
		ring := shard.Ring{Buckets: 5, Window: 3, First: 3, Labeling: shard.Mirrored}
		paper := must(ring.Check(n, 7))(t)
		dir := t.TempDir()
		r := openRecords(t, dir, &store.Options{Buckets: 5, Window: 3, First: 3, Engine: "memory"})
		equal(t, must(r.AppendBatch(ctx, make([][]byte, n)))(t), 3)
		equal(t, fmt.Sprint(column(t, r.Core(), keysOf)), fmt.Sprint(paper.Initial))
		equal(t, must(r.Spread(ctx, nil))(t).Keys, int64(paper.SpreadMoves))
		equal(t, fmt.Sprint(column(t, r.Core(), keysOf)), fmt.Sprint(paper.Spread))
		equal(t, must(r.Expand(ctx, 7, nil))(t).Keys, int64(paper.ExpandMoves))
		equal(t, fmt.Sprint(column(t, r.Core(), keysOf)), fmt.Sprint(paper.Expanded))
		is(t, r.Close(), nil)
		is(t, errorOf(store.Open(ctx, dir, nil)), store.ErrWrongKind, "use OpenRecords")
	}
}

func TestAMoveThatIsDoneDoesNothingAndAnotherWaitsItsTurn(t *testing.T) {
	s, dir, data := filled(t, store.Options{Buckets: 4, Window: 2}, 500)
	says(t, errorOf(s.Expand(ctx, 4, nil)), "more than 4")
	says(t, errorOf(s.Resize(ctx, 0, nil)), "use 1 to 1024")
	says(t, errorOf(s.Resize(ctx, 3, &rebalance.Options{Weights: []float64{1}})), "1 weights for 3 buckets")
	says(t, errorOf(s.Drain(ctx, 9, nil)), "one of [0 1 2 3]")
	says(t, errorOf(s.Relocate(ctx, nil, nil)), "give an engine")
	says(t, errorOf(s.Spread(ctx, &rebalance.Options{Engine: "rocks"})), "unknown engine")
	says(t, errorOf(s.Expand(ctx, 5, &rebalance.Options{Locations: []string{filepath.Join(dir, "MANIFEST")}})), "is a file")
	equal(t, must(s.Stats(ctx))(t).Move, nil)

	halfway(t, s.Core(), spread, rebalance.Options{})
	is(t, s.Close(), nil)
	s = open(t, dir, nil)
	status := must(s.Stats(ctx))(t)
	if p := status.Move; status.Spread || p.Running || p.Move.Kind != rebalance.Spread || p.Keys == 0 || p.Keys >= p.TotalKeys {
		t.Fatalf("status %+v, move %+v", status, p)
	}
	is(t, errorOf(s.Expand(ctx, 6, nil)), rebalance.ErrUnfinished, "resume it, or abort it")
	var last rebalance.Progress
	rest := must(s.Spread(ctx, &rebalance.Options{Progress: func(p rebalance.Progress) { last = p }}))(t)
	equal(t, rest.Keys, status.Move.TotalKeys-status.Move.Keys)
	equal(t, [2]int64{last.Keys, last.Bytes}, [2]int64{status.Move.TotalKeys, status.Move.TotalBytes})

	halfway(t, s.Core(), rebalance.Move{Kind: rebalance.Expand, Buckets: 6}, rebalance.Options{})
	equal(t, must(s.Spread(ctx, nil))(t), rebalance.Report{}) // as a restarted service would call it
	for _, move := range []rebalance.Move{{Kind: rebalance.Expand, Buckets: 6}, {Kind: rebalance.Drain, IDs: []int{2}}, {Kind: rebalance.Resize, Buckets: 3}} {
		equal(t, must(s.Rebalance(ctx, move, nil))(t).Keys > 0, true)
		equal(t, must(s.Rebalance(ctx, move, nil))(t), rebalance.Report{})
	}
	equal(t, fmt.Sprint(column(t, s.Core(), idOf)), "[0 1 3]")
	equal(t, len(must(filepath.Glob(dir+"/bucket-*"))(t)), 3)
	holds(t, s, data)
}

func TestExpandGoesStraightToItsLayout(t *testing.T) {
	for _, fresh := range []bool{false, true} {
		s, _, data := filled(t, store.Options{Buckets: 4, Window: 1}, 600)
		old := must(s.Stats(ctx))(t)
		report := must(s.Expand(ctx, 6, &rebalance.Options{Fresh: fresh}))(t)
		now := must(s.Stats(ctx))(t)
		stayed := now.Buckets[0].Keys
		if equal(t, errorOf(os.Stat(old.Buckets[0].Location)) != nil, fresh); fresh {
			stayed = 0
		}
		equal(t, report.Keys, 600-stayed)
		equal(t, now.Digest, old.Digest)
		equal(t, fmt.Sprint(column(t, s.Core(), labelsOf)), "[683 683 683 683 682 682]")
		holds(t, s, data)
	}
}

// From 3 buckets to 4, each gives runs of labels and receives others between them.
func TestABucketThatGivesAndReceivesInOneStepKeepsWhatItReceives(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		s, _, data := filled(t, store.Options{Engine: engine, Buckets: 3}, 300)
		must(s.Expand(ctx, 4, nil))(t)
		holds(t, s, data)
	})
}

func TestResizeMovesLittleWhereExpandMovesMost(t *testing.T) {
	s, _, data := filled(t, store.Options{Engine: "memory"}, 9000)
	plan := must(s.Plan(ctx, rebalance.Move{Kind: rebalance.Expand, Buckets: 9}, nil))(t)
	moved := must(s.Resize(ctx, 9, nil))(t)
	if *plan.Resize != moved || moved.Keys < 900 || moved.Keys > 1100 || plan.Keys < 7800 || plan.Space[0].Needed < plan.Bytes {
		t.Fatalf("resize moved %v; the plan was %+v", moved, plan)
	}
	must(s.Resize(ctx, 3, &rebalance.Options{Weights: []float64{1, 1, 2}}))(t)
	equal(t, fmt.Sprint(column(t, s.Core(), labelsOf)), "[1024 1024 2048]")
	must(s.Drain(ctx, 0, nil))(t)
	equal(t, fmt.Sprint(column(t, s.Core(), labelsOf)), "[1365 2731]")
	says(t, errorOf(s.Rebalance(ctx, rebalance.Move{Kind: rebalance.Drain, IDs: []int{1, 2}}, nil)), "leave at least one")
	holds(t, s, data)
}

func TestResizedRecordsStayWithinTheStatedBound(t *testing.T) {
	const n = 10_000
	r := openRecords(t, t.TempDir(), &store.Options{Buckets: 5, Window: 2, Engine: "memory"})
	must(r.AppendBatch(ctx, make([][]byte, n)))(t)
	for _, count := range []int{7, 3, 9, 8} {
		must(r.Resize(ctx, count, nil))(t)
		keys := column(t, r.Core(), keysOf)
		if spread := slices.Max(keys) - slices.Min(keys); spread > n/4096+20 {
			t.Fatalf("counts %v", keys)
		}
		equal(t, must(r.Verify(ctx))(t).Keys, n)
	}
}

func TestRelocateChangesEngineAndFolderAndBack(t *testing.T) {
	s, dir, data := filled(t, store.Options{Buckets: 3, Engine: "bolt"}, 400)
	other := t.TempDir()
	where := func() (places []string) {
		for _, b := range must(s.Stats(ctx))(t).Buckets {
			must(os.Stat(b.Location))(t)
			places = append(places, fmt.Sprint(b.ID, b.Engine, filepath.Dir(b.Location) == other))
		}
		return places
	}
	must(s.Relocate(ctx, []int{1}, &rebalance.Options{Locations: []string{other}}))(t)
	equal(t, must(s.Relocate(ctx, nil, &rebalance.Options{Engine: "badger"}))(t).Keys, 400)
	must(s.Resize(ctx, 4, nil))(t)
	equal(t, fmt.Sprint(where()), "[0badgerfalse 1badgertrue 2badgerfalse 3badgerfalse]")
	is(t, s.Close(), nil)
	s = open(t, dir, &store.Options{Buckets: 3, Engine: "bolt"})
	for _, want := range []int64{400, 0} {
		equal(t, must(s.Relocate(ctx, nil, &rebalance.Options{Engine: "bolt", Locations: []string{dir}}))(t).Keys, want)
	}
	equal(t, len(must(os.ReadDir(other))(t)), 0)
	holds(t, s, data)
}

func diskUse(t *testing.T, dir string) (size int64) {
	is(t, filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			size += info.Size()
		}
		return err
	}), nil)
	return size
}

func TestCompactGivesSpaceBack(t *testing.T) {
	effort.Slow(t)
	onEngines(t, func(t *testing.T, engine string) {
		s, dir, data := filled(t, store.Options{Engine: engine, Window: 1}, 20_000)
		afresh, freshDir, _ := filled(t, store.Options{Engine: engine}, 20_000)
		must(s.Spread(ctx, nil))(t)
		must(s.Compact(ctx, nil, nil))(t)
		holds(t, s, data)
		is(t, errors.Join(s.Close(), afresh.Close()), nil)
		ratio := float64(diskUse(t, dir)) / float64(diskUse(t, freshDir))
		if t.Logf("%.2f times a fresh store", ratio); ratio > 1.3 {
			t.Fail()
		}
	})
}

func TestARunningMoveCanBeThrottledStoppedAndAborted(t *testing.T) {
	s, _, data := filled(t, store.Options{Buckets: 3}, 600)
	before := fmt.Sprint(column(t, s.Core(), labelsOf))
	// At a byte a second, only outside help ends the move.
	crawl := func() <-chan error {
		stepped, result := make(chan struct{}, 1), make(chan error, 1)
		calls := 0
		go func() {
			result <- errorOf(s.Expand(ctx, 5, &rebalance.Options{Rate: 1, Progress: func(rebalance.Progress) {
				if calls++; calls == 2 {
					close(stepped)
				}
			}}))
		}()
		<-stepped
		return result
	}
	result := crawl()
	if p := must(s.Stats(ctx))(t).Move; !p.Running || p.Rate != 1 || p.Keys != 1 || p.ETA < time.Hour {
		t.Fatalf("%+v", p)
	}
	equal(t, s.StopMove(), true)
	is(t, <-result, rebalance.ErrStopped)
	equal(t, s.StopMove() || s.SetMoveRate(5), false)

	result = crawl()
	for k := range maps.Keys(sample(100)) {
		data[k] = "meanwhile"
	}
	load(t, s, data)
	must(s.Abort(ctx, nil))(t)
	is(t, <-result, rebalance.ErrStopped, "aborted")
	equal(t, fmt.Sprint(column(t, s.Core(), labelsOf)), before)
	holds(t, s, data)

	result = crawl()
	equal(t, s.SetMoveRate(0), true)
	is(t, <-result, nil)
	holds(t, s, data)
}

func TestCloseEndsAMove(t *testing.T) {
	s, dir, data := filled(t, store.Options{Window: 1}, 300)
	is(t, errorOf(s.Spread(ctx, &rebalance.Options{Rate: 1000, Progress: func(p rebalance.Progress) {
		if p.Keys > 0 {
			is(t, s.Close(), nil)
		}
	}})), store.ErrClosed)
	s = open(t, dir, nil)
	must(s.Resume(ctx, &rebalance.Options{Rate: rebalance.Unlimited}))(t)
	holds(t, s, data)
}

func TestAValueOrLabelLargerThanAStepMoves(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		s := open(t, t.TempDir(), &store.Options{Engine: engine, Buckets: 2, Separator: "/", Memory: 256 << 10})
		data := contents{"huge": strings.Repeat("v", 1<<20)}
		for k, v := range sample(1000) {
			data["one-part/"+k] = v
		}
		load(t, s, data)
		var moved, largest int64
		must(s.Expand(ctx, 3, &rebalance.Options{Fresh: true, Progress: func(p rebalance.Progress) {
			moved, largest = p.Keys, max(largest, p.Keys-moved)
		}}))(t)
		equal(t, largest < 100, true)
		holds(t, s, data)
	})
}

func TestAScanGivesEachKeyOnceWhateverItsBodyDoes(t *testing.T) {
	effort.Slow(t)
	onEngines(t, func(t *testing.T, engine string) {
		s, _, data := filled(t, store.Options{Engine: engine, Buckets: 3, Window: 1, Tokens: 24, Memory: 64 << 10}, 600)
		for order := range store.Order(3) {
			seen := contents{}
			for e, err := range s.Scan(ctx, store.Range{Order: order}) {
				is(t, err, nil)
				if _, again := seen[string(e.Key)]; again {
					t.Fatalf("%s came twice", e.Key)
				}
				seen[string(e.Key)] = string(e.Value)
				switch len(seen) {
				case 50, 350:
					halfway(t, s.Core(), rebalance.Move{Kind: rebalance.Resize, Buckets: 4 + int(order)}, rebalance.Options{})
					holds(t, s, data)
				case 200:
					must(s.Abort(ctx, nil))(t)
				case 300:
					is(t, s.Put(ctx, e.Key, e.Value), nil)
				case 500:
					must(s.Resume(ctx, nil))(t)
					must(s.Resize(ctx, 2, nil))(t)
				}
			}
			same(t, seen, data)
		}
	})
}

func TestACursorSurvivesMovesAndRestarts(t *testing.T) {
	s, dir, data := filled(t, store.Options{Buckets: 2, Window: 1}, 200)
	var r store.Range
	for page := range 5 {
		n := 0
		for e, err := range s.Scan(ctx, r) {
			is(t, err, nil)
			equal(t, string(e.Value), data[string(e.Key)])
			delete(data, string(e.Key))
			if n, r.After = n+1, s.Cursor(e.Key); n == 40 {
				is(t, s.Delete(ctx, e.Key), nil)
				break
			}
		}
		must(s.Expand(ctx, 3+page, nil))(t)
		is(t, s.Close(), nil)
		s = open(t, dir, nil)
	}
	equal(t, len(data), 0)
	for _, err := range open(t, t.TempDir(), nil).Scan(ctx, r) {
		says(t, err, "another store")
		r.After = ""
	}
	equal(t, r.After, "")
}

func TestACancelledContextEndsAScan(t *testing.T) {
	s, _, _ := filled(t, store.Options{}, 10)
	scanning, cancel := context.WithCancel(ctx)
	defer cancel()
	var errs []error
	for _, err := range s.Scan(scanning, store.Range{}) {
		errs = append(errs, err)
		cancel()
	}
	equal(t, fmt.Sprint(errs), "[<nil> context canceled]")
}
