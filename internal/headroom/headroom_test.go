package headroom

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

const mib = 1 << 20

var ctx = context.Background()

// simulate puts a disk with some free bytes under /disk, and a vast one under /other. Their files have no size.
func simulate(t *testing.T, bytes int64) (free *atomic.Int64) {
	free = new(atomic.Int64)
	free.Store(bytes)
	spaceAt = func(path string) (disk.Space, error) {
		switch {
		case strings.HasPrefix(path, "/disk"):
			return disk.Space{Device: 1, Free: free.Load()}, nil
		case strings.HasPrefix(path, "/other"):
			return disk.Space{Device: 2, Free: 1 << 50}, nil
		}
		return disk.Space{}, fs.ErrPermission
	}
	allocate = func(_ string, n int64) (io.Closer, error) {
		free.Add(-n)
		return closer(func() { free.Add(n) }), nil
	}
	t.Cleanup(func() {
		booked, lent := ledgerOf(1).totals()
		assert.Equal(t, fmt.Sprint(booked, lent, len(allTenants())), "0 0 0")
		spaceAt, allocate = disk.SpaceAt, disk.Allocate
	})
	return free
}

type closer func()

func (c closer) Close() error {
	c()
	return nil
}

type engine struct{ reusable, reserve int64 }

func (e engine) Room(context.Context) (int64, int64) { return e.reusable, e.reserve }
func (e engine) Wrap(err error) error                { return fmt.Errorf("the bucket: %w", err) }

func join(t *testing.T, c Contents) { t.Cleanup(Join(func() Contents { return c }).Leave) }

func TestEachRankLeavesItsPartOfTheFloor(t *testing.T) {
	simulate(t, 448*mib)
	join(t, Contents{Backlog: 5 * mib, Buckets: []Bucket{
		{Location: "/disk/a", Open: engine{reserve: 64 * mib}},
		{Location: "/other/b", Open: engine{reserve: 96 * mib}},
		{Location: "/disk/c", Open: engine{reserve: 96 * mib}, Engine: backend.Traits{Medium: backend.InMemory}},
	}})
	// The floor is an eighth of what the reserve leaves, and the backlog may double.
	const needed, floor = (64 + 10) * mib, 48 * mib
	for rank, kept := range map[Rank]int64{Optional: needed + floor*3/2, Data: needed + floor, Moving: needed + 8*mib, Escape: 128 << 10} {
		most := 448*mib - kept
		assert.Equal(t, Available(ctx, "/disk", 1<<40, rank), most)
		assert.Is(t, Check(ctx, "/disk", most, rank), nil)
		assert.Is(t, Check(ctx, "/disk", most+1, rank), backend.ErrNoSpace)
	}
}

func TestEachBucketThatCopiesOnWriteKeepsRoomOfItsOwn(t *testing.T) {
	for restoring, want := range map[bool]int64{false: (10 + 5 + 3 + 8) * mib, true: (10 + 8) * mib} {
		t.Run(fmt.Sprint(restoring), func(t *testing.T) {
			simulate(t, 400*mib)
			copying := backend.Traits{CopiedRecords: 5, MaxCopied: 100 * mib}
			c := Contents{Restoring: restoring, Buckets: []Bucket{
				{Location: "/disk/a", Engine: copying, Open: engine{0, 10 * mib}},
				{Location: "/disk/b", Engine: copying, Open: engine{2 * mib, 10 * mib}},
			}}
			join(t, c)
			join(t, c) // as while its buckets are handed over
			assert.Equal(t, Kept(ctx, "/disk", 0, Moving), want)
		})
	}
}

func TestWhatCannotBeMeasuredIsNotRefused(t *testing.T) {
	simulate(t, 0)
	for _, place := range []string{"postgres://127.0.0.1/db", "/forbidden"} {
		assert.Is(t, Check(ctx, place, 1<<60, Optional), nil)
		assert.Equal(t, DiskOf(place).Free, -1)
	}
}

func TestTwoTakersDoNotCountOnTheSameBytes(t *testing.T) {
	simulate(t, 80*mib)
	release := assert.Must(Take(ctx, "/disk/a", 40*mib, Data))(t)
	assert.Equal(t, Available(ctx, "/disk/b", 1<<40, Data), 30*mib)
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	assert.Is(t, Check(cancelled, "/disk/b", 40*mib, Data), context.Canceled) // it would wait for the first
	assert.Is(t, Check(cancelled, "/other", 40*mib, Data), nil)
	go release()
	assert.Is(t, Check(ctx, "/disk/b", 40*mib, Data), nil)
}

func TestLanesFillADiskToWhatIsKeptAndNoFurther(t *testing.T) {
	free := simulate(t, 64*mib)
	var lanes sync.WaitGroup
	for range 16 {
		lanes.Go(func() {
			for {
				release, err := Take(ctx, "/disk", 2*mib, Escape)
				if err != nil {
					return
				}
				free.Add(-mib) // less than it feared
				release()
			}
		})
	}
	lanes.Wait()
	assert.Equal(t, free.Load(), 2*mib)
}

func TestCommitsGetRoomTogetherAndMayFindItInsideTheirBuckets(t *testing.T) {
	simulate(t, 8*mib)
	commit := func(path string, reusable int64) Commit {
		return Commit{Bucket{Location: path, Open: engine{reusable: reusable}}, 3 * mib}
	}
	assert.Must(TakeFor(ctx, Data, commit("/disk/a", 0), commit("/other/b", 0)))(t)()
	assert.Is(t, assert.ErrorOf(TakeFor(ctx, Data, commit("/disk/a", 0), commit("/disk/b", 0))), backend.ErrNoSpace)
	assert.Must(TakeFor(ctx, Data, commit("/disk/a", 0), commit("/disk/b", 100*mib)))(t)()
}

func TestBatchesShrinkWithTheTightestDisk(t *testing.T) {
	free := simulate(t, 0)
	for room, want := range map[int64]int64{1 << 40: 4 * mib, 8 * mib: 7 * mib / 8, 0: leastBatch} {
		free.Store(room)
		assert.Equal(t, Batch(ctx, Data, 4*mib, Bucket{Location: "/other/a"}, Bucket{Location: "/disk/b"}), want)
	}
}

func TestAWriterWritesNothingThatHasNoRoom(t *testing.T) {
	simulate(t, mib)
	var written bytes.Buffer
	w := NewWriter(ctx, &written, "/disk", Data)
	assert.Must(w.Write(make([]byte, 10)))(t)
	assert.Is(t, assert.ErrorOf(w.Write(make([]byte, mib))), backend.ErrNoSpace)
	assert.Equal(t, written.Len(), 10)
}

func TestABallastOutlastsAFullDiskButYieldsToAMoveThatItLetsFinish(t *testing.T) {
	free := simulate(t, 400*mib)
	join(t, Contents{Buckets: []Bucket{{Location: "/disk/a", Open: engine{reserve: 64 * mib}}}})
	var b Ballast
	for range 2 {
		b.Hold(ctx, "/disk", 0, 10*mib)
		assert.Equal(t, free.Load(), (400-64-8)*mib)
	}
	b.Hold(ctx, "/disk", 0, 300*mib)
	assert.Equal(t, free.Load(), 400*mib)

	b.Hold(ctx, "/disk", 0, 10*mib)
	free.Store(0)
	b.Hold(ctx, "/disk", 0, mib)
	assert.Is(t, Check(ctx, "/disk", mib, Moving), backend.ErrNoSpace)
	assert.Equal(t, free.Load(), 0)
	b.Close()
	assert.Equal(t, free.Load(), (64+8)*mib)

	free.Store(400 * mib)
	b.Hold(ctx, "/disk", 0, 0)
	assert.Equal(t, free.Load(), 400*mib)
}

// A store has one bucket on the disk, and checkpoints into nothing.
type store struct {
	reclaim func()
	behind  func() error
}

func (s *store) Contents() Contents {
	return Contents{Buckets: []Bucket{{Location: "/disk/a", Open: engine{reserve: 64 * mib}}}}
}
func (s *store) CatchUp(context.Context, bool) error { return s.behind() }
func (s *store) Reclaim(context.Context)             { s.reclaim() }

func guarded(t *testing.T) (s *store, admit func(size int64, adds bool) error) {
	s = &store{reclaim: func() {}, behind: func() error { return nil }}
	g := NewGuard(s)
	t.Cleanup(g.Close)
	return s, func(size int64, adds bool) error {
		return g.Admit(ctx, size, adds, func() func(int) bool { return anyBucket })
	}
}

func TestAtTheFloorOnlyDeletesPassUntilTheyHaveMadeRoom(t *testing.T) {
	free := simulate(t, 80*mib)
	s, admit := guarded(t)
	assert.Is(t, admit(100, true), backend.ErrNoSpace)
	s.reclaim = func() { free.Add(mib) }
	assert.Is(t, admit(100, true), backend.ErrNoSpace)
	assert.Is(t, admit(100, false), nil)
	assert.Is(t, admit(100, true), nil)
}

func TestAWriteLeavesTheRoomThatIsBooked(t *testing.T) {
	simulate(t, 100*mib)
	_, admit := guarded(t)
	release := assert.Must(Take(ctx, "/disk", 20*mib, Data))(t)
	assert.Is(t, admit(mib, true), backend.ErrNoSpace)
	release()
	assert.Is(t, admit(mib, true), nil)
}

func borrow(free *atomic.Int64, size int64) {
	var loan *Loan
	loan = Lend("/disk", func() {
		free.Add(size)
		loan.End()
	})
	loan.Resize(size)
}

func TestALoanIsRecalledOnlyForAWriteThatItLetsIn(t *testing.T) {
	free := simulate(t, 80*mib)
	_, admit := guarded(t)
	borrow(free, 10*mib)
	assert.Is(t, Check(ctx, "/disk", mib, Data), backend.ErrNoSpace)
	assert.Is(t, admit(50*mib, true), backend.ErrNoSpace)
	assert.Equal(t, free.Load(), 80*mib)
	assert.Is(t, admit(mib, true), nil)
	assert.Equal(t, free.Load(), 90*mib)
}

func TestALoanIsRecalledForACheckpointThatHasNoRoom(t *testing.T) {
	free := simulate(t, 0)
	s, admit := guarded(t)
	borrow(free, 70*mib)
	var last error
	s.behind = func() error {
		if last = nil; free.Load() == 0 {
			last = backend.ErrNoSpace
		}
		return last
	}
	assert.Is(t, admit(100, false), nil)
	assert.Is(t, last, nil)
}

func TestACheckpointWithoutRoomGetsTheBallastAndNoOtherLoan(t *testing.T) {
	free := simulate(t, 400*mib)
	g := NewGuard(&store{})
	defer g.Close()
	spill := Lend("/disk", func() { t.Error("a loan that a user needs was recalled") })
	defer spill.End()
	spill.Resize(mib)
	var b Ballast
	defer b.Close()
	b.Hold(ctx, "/disk", 0, 0)
	assert.Equal(t, g.DropBallast(ctx), false) // it is some other disk that is full

	free.Store(0)
	assert.Equal(t, g.DropBallast(ctx), true)
	assert.Equal(t, free.Load(), (64+8)*mib)
	free.Store(0)
	assert.Equal(t, g.DropBallast(ctx), false)
}
