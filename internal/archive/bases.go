package archive

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/backup"
	"github.com/ringshard/ringshard/internal/format/archivefile"
	"github.com/ringshard/ringshard/internal/format/record"
)

// A baseMaker streams snapshots of the store to the archive.
type baseMaker struct {
	*env
	source Source
	notary *notary
}

// make writes one base. The state is from before its cut.
func (b baseMaker) make(ctx context.Context, before state) error {
	base := &archivefile.Base{BaseID: archivefile.BaseID{Segment: before.head.number + 1}, Store: b.config.Store}
	at, err := b.source.Cut(ctx, func() {
		cut := b.log.Stamp()
		base.Mark, base.Time, base.Clock = cut.Mark, cut.Time, cut.Timeline
	})
	if err != nil {
		return fmt.Errorf("begin a base: %w", err)
	}
	defer at.Close()
	b.monitor.update(func(st *state) { st.basing = true })

	// The log goes first, since it decides whose archive this is, unless it is short of room.
	mayBegin := func(st *state) bool {
		return st.has(base.Mark.Frames) || (st.whole() && (st.cramped || isFull(st.logErr)))
	}
	if err := b.monitor.wait(ctx, 1, mayBegin); err != nil {
		return err
	}
	base.Epoch, base.Next, base.Shape = at.Manifest.Epoch, at.Next, backup.Header(at.Manifest)
	base.Volume = b.monitor.now().head.Volume
	err = b.writeParts(ctx, base, at)
	if err == nil {
		err = b.checkParts(ctx, base)
	}
	if err != nil {
		b.removeParts(ctx, base)
		return fmt.Errorf("make a base: %w", err)
	}
	if err := b.describe(ctx, base); err != nil { // the piece may yet appear, so its parts stay
		return err
	}
	b.monitor.update(func(st *state) {
		st.base, st.bypassesInBase = base, before.bypasses
		st.learn()
	})
	if before.stale() {
		return b.notary.save(ctx)
	}
	return nil
}

func (b baseMaker) writeParts(ctx context.Context, base *archivefile.Base, at *backup.Instant) error {
	var ops []byte
	flush := func() error {
		data, err := base.EncodePart(base.Parts, ops)
		if err == nil {
			err = b.put(ctx, base.PartName(base.Parts), data)
		}
		base.Parts++
		base.Size += int64(len(ops))
		ops = ops[:0]
		return err
	}
	err := at.Each(ctx, func(op backend.Op, _ int64) error {
		base.Tally = base.Tally.Plus(record.TallyOf(op.Key, op.Value))
		ops = record.AppendOp(ops, op)
		if int64(len(ops)) < b.config.pieceSize() {
			return nil
		}
		return flush()
	})
	if err != nil || len(ops) == 0 {
		return err
	}
	return flush()
}

// checkParts makes sure that the archive is still the store's own, and has all parts of a base.
// It may have been emptied or swapped while they were written.
func (b baseMaker) checkParts(ctx context.Context, base *archivefile.Base) error {
	if err := b.monitor.confirm(ctx); err != nil {
		return err
	}
	err := b.catalog.missingPart(ctx, base)
	if gone(err) {
		return fmt.Errorf("its parts were deleted while it was written: %w", backend.ErrUnavailable)
	}
	return err
}

// removeParts keeps a base that fails again and again from filling the archive. No other
// base has these names, so they may go from whatever archive they have landed in.
func (b baseMaker) removeParts(ctx context.Context, base *archivefile.Base) {
	var names []string
	for part := range base.Parts {
		names = append(names, base.PartName(part))
	}
	for batch := range slices.Chunk(names, removeBatch) {
		if b.catalog.Remove(ctx, batch) != nil {
			return // a later pruning removes them
		}
	}
}

// describe writes the piece that makes a base count.
func (b baseMaker) describe(ctx context.Context, base *archivefile.Base) error {
	data, err := base.Encode()
	if err != nil {
		return err
	}
	return b.put(ctx, base.Name(), data)
}

// put writes a piece of a base. It tries a few times, since a failure costs the whole base.
func (b baseMaker) put(ctx context.Context, name string, data []byte) (err error) {
	for try := range maxTries {
		sleep(ctx, time.Duration(try)*minRetry)
		if err = b.config.Owned(); err != nil {
			return err
		}
		if err = b.catalog.create(ctx, name, data); err == nil {
			b.monitor.advanced()
			return nil
		}
	}
	return err
}
