// Package headroom is the one place that estimates and grants room on disks. It keeps the
// stores of a process from filling a disk so far that they cannot get out.
//
// Both ways out need room. A delete passes through the journal, and waits behind every
// write that is not yet in the buckets. A move saves the manifest, and commits to its
// sources. So two things must hold when a disk is as full as a store will make it:
// every acknowledged write still fits in the buckets, and a floor of free room is left.
//
//   - Each store joins as a [Tenant], and says what it has on which disk. The floor follows
//     from that (volume.go).
//   - A [Guard] admits a store's writes (guard.go).
//   - All else calls [Take] before it writes, with a [Rank] that says how far down it may go.
//     The room is booked until it has been written, so two takers never count on the same bytes.
//   - What holds room that it can do without is a [Loan], which is recalled before a write is
//     refused (loan.go).
//
// All of that follows from what the disks say now, so a restart changes nothing. The floor
// is no file, and another process can take it.
package headroom

import (
	"context"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// A Rank says how much of a disk a taker must leave free.
type Rank int

const (
	// Optional is for what a store can do without, such as a temporary file. It leaves
	// some room above the floor, so that writes go on.
	Optional Rank = iota
	// Data is for what is to stay. Like a write, it leaves the floor.
	Data
	// Moving is for a move that has begun, or that will give room back. It may use the
	// floor, but leaves what deletes and an abort need.
	Moving
	// Escape is for the way out itself. It leaves only the room to save a manifest.
	Escape
)

// patience is how long a taker waits for others, who have booked more than they may use.
const patience = 2 * time.Second

// Take books n bytes on the disk of a path, which need not exist yet. The caller writes them,
// and then calls release, once. It should book what it is about to write, not a whole job:
// until release, the bytes that it has written count twice.
//
// If there is no such room, the error wraps [backend.ErrNoSpace]. A server is never refused,
// nor is a disk that cannot be measured, since the write will meet the cause and name it better.
func Take(ctx context.Context, path string, n int64, rank Rank) (release func(), err error) {
	if n <= 0 {
		return func() {}, nil
	}
	for began := time.Now(); ; {
		v := measure(ctx, path, n, nil)
		if v == nil {
			return func() {}, nil
		}
		done, free, booked := v.ledger.book(path, n, v.kept(rank))
		if done {
			return func() { v.ledger.release(n) }, nil
		}
		if free-v.kept(rank) < n || time.Since(began) > patience {
			return nil, fmt.Errorf("%w: the disk of %s has %d KiB free; this needs %d KiB, and %d KiB are kept for writes, deletes "+
				"and moves; free some, or use another disk", backend.ErrNoSpace, path, max(free-booked, 0)>>10, n>>10+1, v.kept(rank)>>10)
		}
		select {
		case <-time.After(5 * time.Millisecond):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// Check returns the error that [Take] would, and books nothing. It suits a look ahead at a whole job.
func Check(ctx context.Context, path string, n int64, rank Rank) error {
	release, err := Take(ctx, path, n, rank)
	if err == nil {
		release()
	}
	return err
}

// Available returns how many bytes, up to most, [Take] would grant at once.
func Available(ctx context.Context, path string, most int64, rank Rank) int64 {
	v := measure(ctx, path, most, nil)
	if v == nil {
		return most
	}
	return min(max(v.free-v.kept(rank), 0), most)
}

// Kept returns what a taker of n bytes must leave free on the disk of a path, or 0 if it comes nowhere near that.
func Kept(ctx context.Context, path string, n int64, rank Rank) int64 {
	if v := measure(ctx, path, n, nil); v != nil {
		return v.kept(rank)
	}
	return 0
}

// A Disk is what a plan needs to know of a place.
type Disk struct {
	Name string // equal for places that share their room
	Free int64  // -1 if that is not known
}

// DiskOf describes the disk or server of a place.
func DiskOf(place string) Disk {
	if !locator.IsURL(place) {
		if space, err := spaceAt(place); err == nil {
			return Disk{Name: fmt.Sprint(space.Device), Free: space.Free}
		}
	}
	return Disk{Name: place, Free: -1}
}

// CommitRoom returns how much of its disk one commit to a bucket may take, if so many
// buckets commit at once: a quarter of its share.
func CommitRoom(path string, buckets int) int64 {
	if free := DiskOf(path).Free; free >= 0 {
		return free / int64(buckets) / 4
	}
	return math.MaxInt64
}

// NewWriter returns a writer that takes room on the disk of a path for each write to w.
// That measures the disk, so give it large writes.
func NewWriter(ctx context.Context, w io.Writer, path string, rank Rank) io.Writer {
	return &writer{ctx, w, path, rank}
}

type writer struct {
	ctx  context.Context
	to   io.Writer
	path string
	rank Rank
}

func (w *writer) Write(p []byte) (int, error) {
	release, err := Take(w.ctx, w.path, int64(len(p)), w.rank)
	if err != nil {
		return 0, err
	}
	defer release()
	return w.to.Write(p)
}
