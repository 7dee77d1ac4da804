package archive

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
)

// A Visitor takes the next op.
type Visitor = func(backend.Op) error

// A Reader reads an archive, and checks all that it passes on. It waits out passing faults, and takes one call at a time.
type Reader struct {
	catalog
	ahead       int // how many pieces are fetched at once
	done, total int64
}

// NewReader returns a reader that keeps to a fraction of a memory budget.
func NewReader(storage Storage, memory int64) *Reader {
	return &Reader{catalog: catalog{newPatient(storage)}, ahead: int(min(max(memory>>26, 1), 16))}
}

type progressKey struct{}

// WithProgress returns a context under which readers report how many pieces they have read.
func WithProgress(ctx context.Context, report func(done, total int64)) context.Context {
	return context.WithValue(ctx, progressKey{}, report)
}

// fetched yields some pieces in order, and fetches a few ahead.
func fetched[T any](ctx context.Context, r *Reader, count uint64, fetch func(context.Context, uint64) (T, error)) iter.Seq2[T, error] {
	type result struct {
		piece T
		err   error
	}
	return func(yield func(T, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		var running sync.WaitGroup
		defer running.Wait()
		defer cancel()
		var queue []chan result
		for next := uint64(0); next < count || len(queue) > 0; {
			for ; next < count && len(queue) <= r.ahead; next++ {
				i, done := next, make(chan result, 1)
				queue = append(queue, done)
				running.Go(func() {
					piece, err := fetch(ctx, i)
					done <- result{piece, err}
				})
			}
			first := <-queue[0]
			if queue = queue[1:]; !yield(first.piece, first.err) {
				return
			}
			r.done++
			if report, ok := ctx.Value(progressKey{}).(func(done, total int64)); ok {
				report(r.done, max(r.total, r.done))
			}
		}
	}
}

func visitAll(ops []backend.Op, visit Visitor) error {
	for _, op := range ops {
		if err := visit(op); err != nil {
			return err
		}
	}
	return nil
}

// records visits the records of a base, in the order of their stored keys.
func (r *Reader) records(ctx context.Context, base *archivefile.Base, visit Visitor) error {
	var tally record.Tally
	for ops, err := range fetched(ctx, r, uint64(base.Parts), func(ctx context.Context, part uint64) ([]backend.Op, error) {
		data, err := r.piece(ctx, base.PartName(int(part)))
		if err != nil {
			return nil, err
		}
		return base.DecodePart(int(part), data)
	}) {
		if err != nil {
			return err
		}
		for _, op := range ops {
			tally = tally.Plus(record.TallyOf(op.Key, op.Value))
		}
		if err := visitAll(ops, visit); err != nil {
			return err
		}
	}
	if tally != base.Tally {
		return archivefile.Damaged(base.Name(), "counts other records than its parts hold")
	}
	return nil
}

// A walk follows the log from a base.
type walk struct {
	// Frames are applied up to the instant until, and to the end of epoch.
	until int64
	epoch uint64
	visit Visitor

	// The store was at mark at the instant time.
	mark manifest.Mark
	time int64
	// arrived says that a limit was reached, and not just the end of the log.
	arrived bool
}

func newWalk(base *archivefile.Base, visit Visitor) *walk {
	return &walk{until: math.MaxInt64, epoch: math.MaxUint64, visit: visit, mark: base.Mark, time: base.Time}
}

// follow takes a walk through the segments from a base's first to last.
func (r *Reader) follow(ctx context.Context, base *archivefile.Base, last uint64, w *walk) error {
	if w.arrived = w.time >= w.until; w.arrived || last < base.Segment {
		return nil
	}
	number := base.Segment
	for segment, err := range fetched(ctx, r, last+1-base.Segment, func(ctx context.Context, i uint64) (archivefile.Segment, error) {
		return r.segment(ctx, base.Segment+i)
	}) {
		if err == nil && segment.Store != base.Store {
			err = archivefile.Damaged(archivefile.SegmentName(number), "is another store's")
		}
		if err == nil {
			err = w.take(archivefile.SegmentName(number), &segment)
		}
		if err != nil || w.arrived {
			return err
		}
		number++
	}
	return nil
}

func (w *walk) take(name string, segment *archivefile.Segment) error {
	if segment.To.Frames < w.mark.Frames && segment.Time < w.time { // the base has all of it
		return nil
	}
	run, ok := segment.Run().Since(w.mark)
	if !ok {
		return archivefile.Damaged(name, "follows a gap: the writes before it never reached the archive")
	}
	for _, f := range run.Frames {
		if w.arrived = f.Time > w.until || f.Epoch > w.epoch; w.arrived {
			return nil
		}
		ops, err := record.ParseOps(f.Payload)
		if err != nil {
			return archivefile.Damaged(name, "holds a record that fails its checksum")
		}
		if err := visitAll(ops, w.visit); err != nil {
			return err
		}
		w.mark, w.time = w.mark.After(f.Payload), f.Time
	}
	w.time = max(w.time, segment.Time)
	w.arrived = w.time >= w.until
	return nil
}

// noBase returns the error for an archive none of whose listed bases will do. If there
// are parts of one that is not listed, it names that.
func (r *Reader) noBase(ctx context.Context, listed []archivefile.BaseID) error {
	var lost archivefile.BaseID
	err := r.List(ctx, archivefile.PartFolder, "", func(name string, _ bool) {
		if id, ok := archivefile.ParsePartName(name); ok && !slices.Contains(listed, id) && id.Compare(lost) > 0 {
			lost = id
		}
	})
	if err != nil {
		return err
	}
	if lost.Segment != 0 {
		return archivefile.Damaged(lost.Name(), "is missing or was never finished, and no other base will do")
	}
	numbers, err := r.segments(ctx, 0)
	if err == nil && len(numbers)+len(listed) == 0 {
		return errors.New("there is no archive there: name the folder or URL that was the store's Archive")
	} else if err != nil {
		return err
	}
	return fmt.Errorf("%w: the base to start from is missing from the archive's folder %s/, or was never finished",
		backend.ErrCorrupt, archivefile.BaseFolder)
}
