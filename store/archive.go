package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/archive"
	"github.com/ringshard/ringshard/internal/core"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/placement"
	"github.com/ringshard/ringshard/shard"
)

// NoArchive, as Options.Archive, makes a store forget its archive. The archive is left as it is.
const NoArchive = core.NoArchive // "off"

// RetainAll, as Options.Retain, makes an archive keep everything again.
const RetainAll time.Duration = core.RetainAll

// ArchiveStats says how far a store's archive is behind it.
type ArchiveStats struct {
	Location string `json:"location"`
	// Retain is 0 if nothing is pruned.
	Retain time.Duration `json:"retain_ns"`
	// Backlog is the size in bytes of the writes that wait to be shipped, and Lag the age
	// of the oldest write that the archive lacks.
	Backlog int64         `json:"backlog"`
	Lag     time.Duration `json:"lag_ns"`
	// Shipped is the instant at which the archive ends, and Base that of its newest base.
	Shipped time.Time `json:"shipped,omitzero"`
	Base    time.Time `json:"base,omitzero"`
	// Gaps counts the times since Open that writes were found never to reach the archive.
	Gaps int64 `json:"gaps"`
	// Error is why the archive is failing, slow or incomplete, if it is.
	Error string `json:"error,omitempty"`
}

// archiveStats returns nil for a store that has no archive. In a ReadOnly store it takes a look at the archive.
func (c *shared) archiveStats(ctx context.Context, m *manifest.Manifest) *ArchiveStats {
	if m.Archive == nil {
		return nil
	}
	status := c.core.ArchiveStatus(ctx, m)
	s := &ArchiveStats{
		Location: m.Archive.Location, Retain: time.Duration(m.Archive.Retain),
		Backlog: status.Backlog, Lag: status.Lag, Shipped: status.Shipped, Base: status.Base, Gaps: status.Gaps,
	}
	if status.Err != nil {
		s.Error = status.Err.Error()
	}
	return s
}

// SyncArchive returns once the archive can restore every write so far. The store ships by
// itself about once a second, so only a caller who must know needs this. It returns the
// archive's error after a few tries, and waits for a stalled one until ctx is done.
func (c *shared) SyncArchive(ctx context.Context) error {
	defer c.core.Opener.Log.Flush()
	if err := c.syncForArchive(ctx); err != nil {
		return err
	}
	return c.core.Archive.Sync(ctx)
}

// RenewArchive makes the archive anew if it is away, and returns once it can restore every
// write so far. Call it only when the archive is lost: a store waits for one that is not
// mounted, and goes on with it when it returns. If an older copy stands in its place, the
// store goes on from that, after a gap. With the archive in place, this is SyncArchive.
//
// It refuses another store's archive, a disk that is not mounted, and a store
// with a missing bucket, which only the old archive can rebuild.
func (c *shared) RenewArchive(ctx context.Context) error {
	defer c.core.Opener.Log.Flush()
	if err := c.syncForArchive(ctx); err != nil {
		return err
	}
	c.core.Rebuilder.Probe(ctx, false)
	if missing := c.core.Buckets.View().Whole(); missing != nil {
		return fmt.Errorf("only the old archive can rebuild a missing bucket, so put that back, or salvage the store: %w", missing)
	}
	return c.core.Archive.Renew(ctx)
}

// syncForArchive gives the shipper every write so far, or says why there is none.
func (c *shared) syncForArchive(ctx context.Context) error {
	if err := c.core.Writable(ctx); err != nil {
		return err
	}
	if c.core.Archive == nil {
		return errors.New("the store ships to no archive: give it one with Options.Archive, or 'ringshard archive set STORE ARCHIVE'")
	}
	return c.core.Pipeline.Sync(ctx)
}

// RestoreArchive makes a new store at location, as the store that wrote an archive was at an
// instant, and leaves it closed. The zero time is the latest. It needs only the archive, and
// changes nothing there. The options work as in [Restore], and by default the new store has
// the shape of that instant, window included. A move that was under way counts as finished.
//
// The instant is by the store's clock. If that was set back and came to it more than once,
// the error is [ErrAmbiguous] until the options give an Occurrence.
//
// The new store has no archive, whatever the options say, and cannot go on with this one:
// open it with a new one.
//
// An instant before the archive's first base, or in the future, is an error. A missing or
// damaged piece, or a gap, gives [ErrCorrupt] and is named. Neither leaves a store. An idle
// store sends nothing, so a past instant after the archive's end gives the latest, and the
// logger is told where the archive ends.
func RestoreArchive(ctx context.Context, location, archive string, at time.Time, options *Options) error {
	return failed("restore to", location, restoreArchive(ctx, location, archive, at, options))
}

func restoreArchive(ctx context.Context, location, from string, at time.Time, options *Options) error {
	s, err := newOpener(location, options)
	if err != nil {
		return err
	}
	defer s.Log.Flush()
	if folder, err := filepath.Abs(from); err == nil && from != "" && core.SameArchive(folder, s.Places.Home()) {
		return errors.New("that is the archive's own folder: give a new location")
	}
	if n := s.options.Occurrence; n < 0 || (n > 0 && at.IsZero()) {
		return fmt.Errorf("an Occurrence of %d: it counts from 1, and needs an instant", n)
	}
	return readArchive(from, s.Memory, func(r *archive.Reader) error {
		plan, err := r.At(ctx, archive.Target{At: at, Occurrence: s.options.Occurrence}, s.options.now())
		if err != nil {
			return err
		}
		if o := &s.options; plan.Shape.Window != 0 && o.Window == 0 && o.First == 0 && cmp.Or(o.Buckets, plan.Shape.Buckets) == plan.Shape.Buckets {
			o.Window, o.First = plan.Shape.Window, plan.Shape.First
		}
		var lost manifest.ID
		if placement.KnownMounted(plan.Shape.Mounts, s.Places.Home()) {
			lost = plan.Base.Store
		}
		each := func(visit func(backend.Op) error) (shard.Label, error) { return plan.Base.Next, plan.Each(ctx, visit) }
		next, err := s.fillAsOf(ctx, plan.Instant.UnixNano(), lost, plan.Shape, each)
		if err != nil {
			return err
		}
		for _, doubt := range plan.Doubts {
			s.Logger.Warn("ringshard: "+doubt, "store", s.Places.Home())
		}
		if plan.Base.Shape.Records {
			s.Logger.Warn("ringshard: any record IDs given out since that instant will be given out again", "store", s.Places.Home(), "next", uint64(next))
		}
		return nil
	})
}

// readArchive lends a reader of the archive at a location, and names that in any error.
func readArchive(location string, memory int64, use func(*archive.Reader) error) error {
	storage, location, err := archive.Open(location)
	if err != nil {
		return err
	}
	defer storage.Close()
	if err := use(archive.NewReader(storage, memory)); err != nil {
		return fmt.Errorf("from %s: %w", location, err)
	}
	return nil
}

// An ArchiveReport says what an archive can restore.
type ArchiveReport struct {
	Records bool `json:"records"`
	// Spans are the times to any instant of which it can restore, in the order of events. They
	// are by the store's clock, so a new one begins wherever that was set.
	Spans    []ArchiveSpan `json:"spans"`
	Bases    []ArchiveBase `json:"bases"`
	Segments int           `json:"segments"`
	// Jumps says from what to what the store's clock was set.
	Jumps []ArchiveSpan `json:"jumps,omitempty"`
	// Problems name each gap, and each piece that is missing, damaged or in cold storage, that ends a span or voids a base.
	Problems []string `json:"problems"`
}

// An ArchiveSpan includes both of its ends.
type ArchiveSpan struct {
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
}

// An ArchiveBase is a full copy of a store in its archive. Keys and Bytes are as in [Stats].
type ArchiveBase struct {
	Time  time.Time `json:"time"`
	Keys  int64     `json:"keys"`
	Bytes int64     `json:"bytes"`
}

// ListArchive says what an archive can restore. It reads only a few pieces, so it finds
// gaps, and missing or cold pieces, but not all damage. Those are in the report, and are no error.
func ListArchive(ctx context.Context, archive string) (ArchiveReport, error) {
	return surveyArchive(ctx, "list", archive, false)
}

// VerifyArchive is [ListArchive] that reads and checks all that any restore could need. If the
// report has a problem, that is an error. It wraps [ErrCorrupt], unless the piece is only in cold storage.
func VerifyArchive(ctx context.Context, archive string) (ArchiveReport, error) {
	return surveyArchive(ctx, "verify", archive, true)
}

func surveyArchive(ctx context.Context, verb, location string, deep bool) (ArchiveReport, error) {
	report := ArchiveReport{Spans: []ArchiveSpan{}, Bases: []ArchiveBase{}, Problems: []string{}}
	err := readArchive(location, 256<<20, func(r *archive.Reader) error {
		survey, err := r.Survey(ctx, deep)
		if err != nil {
			return err
		}
		report.Segments = survey.Segments
		for _, span := range survey.Spans {
			report.Spans = append(report.Spans, ArchiveSpan(span))
		}
		for _, jump := range survey.Jumps {
			report.Jumps = append(report.Jumps, ArchiveSpan(jump))
		}
		for _, base := range survey.Bases {
			cut := time.Unix(0, survey.Timeline.Reading(base.Time)).UTC()
			report.Records = base.Shape.Records
			report.Bases = append(report.Bases, ArchiveBase{cut, base.Tally.Keys, base.Tally.Bytes})
		}
		for _, problem := range survey.Problems {
			report.Problems = append(report.Problems, problem.Error())
		}
		if n := len(survey.Problems); deep && n > 0 {
			return fmt.Errorf("%w (problem 1 of %d)", survey.Problems[0], n)
		}
		return nil
	})
	if err != nil {
		return report, fmt.Errorf("%s the archive: %w", verb, err)
	}
	return report, nil
}
