package archive

// An archive that a store has used, and that is not there, is away. An empty mount point, an
// emptied prefix, an older copy and another store's archive all stand in its place only until it
// returns. So nothing is written to them, the spool is kept, and the shipper goes on trying.
//
// The store knows its archive by the reach in its manifest (reach.go). It compares the two when it
// connects, and looks for the log's end and the newest base before each segment. Only a new
// location or [Shipper.Renew] lets it begin where there is no archive.

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/manifest"
)

// ErrAway means that the archive which a store has used is not at its location. It wraps [backend.ErrUnavailable].
var ErrAway error = awayError{}

type awayError struct{}

func (awayError) Error() string { return "the archive is away" }
func (awayError) Unwrap() error { return backend.ErrUnavailable }

func away(why string) error {
	return fmt.Errorf("%w: %s; mount it or put it back, and the store goes on with it; "+
		"if it is lost, make it anew with RenewArchive or 'ringshard archive renew'", ErrAway, why)
}

// An expectation is what a store must find at its archive's location.
type expectation struct {
	// fresh allows for finding no archive, since a new one was asked for.
	fresh bool
	reach manifest.Reach
	// renewing allows for an older copy too.
	renewing bool
}

func expectationOf(record *manifest.Archive) expectation {
	return expectation{fresh: record.Fresh, reach: record.Reach}
}

// check returns ErrAway unless a log with this head, and this many bases, can be the store's archive.
func (e expectation) check(found head, bases int) error {
	switch {
	case e.renewing, e.fresh && bases == 0:
		return nil
	case bases == 0 && found.number == 0:
		return away("there is none at its location")
	case bases == 0 && e.reach.Segment > 0:
		return away("what is at its location has no base")
	case e.isAhead(found):
		return away("what is at its location is an older copy, or has lost its end, for the store had shipped up to " + stamp(timeOf(e.reach.Time)))
	}
	return nil
}

// isAhead reports whether the store has shipped further than a head. The number
// of a segment says nothing about an archive at a new location.
func (e expectation) isAhead(found head) bool {
	return (found.sound && found.To.Frames < e.reach.Frames) || (!e.fresh && found.number < e.reach.Segment)
}

// Renew is Sync that makes the archive anew if it is away. It goes on
// from an older copy, after a gap, and never writes to another store's archive.
func (s *Shipper) Renew(ctx context.Context) error {
	defer s.during(func(st *state) *int { return &st.renewing })()
	return s.Sync(ctx)
}

// noFolder reports whether a listing has failed because the archive's folder does not exist.
func noFolder(err error) bool { return errors.Is(err, fs.ErrNotExist) }
