package archive

// An archive that a store has used, and that is not there, is away. An empty mount point, an
// emptied prefix, an older copy and another store's archive all stand in its place only until it
// returns. So nothing is written to them, the spool is kept, and the shipper goes on trying.
//
// The store knows its archive by the reach in its manifest (reach.go). It compares the two when it
// connects, and looks for the log's end and the newest base before it writes. Only a new
// location or [Shipper.Renew] lets it begin where there is no archive.

import (
	"errors"
	"fmt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/timeline"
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

// ErrForeign means that an archive holds a history that is not this store's.
var ErrForeign = errors.New("the archive is not this store's")

const ownArchive = "give this store an archive of its own, in a new folder or under a new prefix"

// errDiverged ends shipping for good. Any other foreign archive may yet give way to the store's own.
var errDiverged = fmt.Errorf("%w: its writes do not lead to this store's, so this is an older copy of the store, "+
	"a former owner, or a store that has left the archive; %s", ErrForeign, ownArchive)

func foreign(why string) error {
	return fmt.Errorf("%w: %s; if the wrong one is mounted, put the right one back, and otherwise %s", ErrForeign, why, ownArchive)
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

// check returns ErrAway unless an archive with this end can be the store's. The timeline is the store's.
func (e expectation) check(end end, line timeline.Timeline) error {
	found, bases := end.head, end.bases
	switch {
	case e.renewing, e.fresh && bases == 0:
		return nil
	case bases == 0 && found.number == 0:
		return away("there is none at its location")
	case bases == 0 && e.reach.Segment > 0:
		return away("what is at its location has no base")
	case e.isAhead(found):
		return away("what is at its location is an older copy, or has lost its end, " +
			"for the store had shipped up to " + shown(line, e.reach.Time))
	}
	return nil
}

// isAhead reports whether the store has shipped further than a head. The number
// of a segment says nothing about an archive at a new location.
func (e expectation) isAhead(found head) bool {
	return (found.sound && found.To.Frames < e.reach.Frames) || (!e.fresh && found.number < e.reach.Segment)
}
