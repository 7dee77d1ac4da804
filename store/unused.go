package store

import (
	"errors"
	"strings"

	"github.com/ringshard/ringshard/internal/core"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/mover"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/rebalance"
)

// refuseRestoreOptions keeps an opening from passing for one that brings back expired keys or an earlier state.
func (o *Options) refuseRestoreOptions() error {
	if o.KeepExpired || o.Occurrence != 0 {
		return errors.New("KeepExpired and Occurrence are only for a restore: leave them out to open a store")
	}
	return nil
}

// warnOfUnused logs each option that has no effect on the store that has been opened. None
// of them is refused, since one set of options must open a store all through its life.
func (s *opener) warnOfUnused(m *manifest.Manifest) {
	o := &s.options
	if o.ReadOnly { // a reader often borrows the options of the writer
		return
	}
	if declined := mover.Declined(s.Places, m); len(declined) > 0 {
		warnUnused(s.Opener, "Locations", "the store has left "+strings.Join(declined, ", ")+", and adds no bucket there until one is relocated there")
	}
	if o.Retain > 0 && m.Archive == nil {
		warnUnused(s.Opener, "Retain", "the store has no archive: set Archive")
	}
	if o.Lease != defaultLease && !locator.IsURL(s.Places.Home()) {
		warnUnused(s.Opener, "Lease", "a store in a folder is owned by its lock, for as long as its process lives")
	}
	if m.Shape.Records && (o.Tokens != 0 || o.Separator != "") {
		warnUnused(s.Opener, "Tokens, Separator", "records are dealt by their IDs")
	}
}

// warnOfUnusedInMove logs the places that a move is given, if it will make no bucket.
func warnOfUnusedInMove(s *core.Opener, m *manifest.Manifest, r mover.Request) {
	shrinks := r.Kind == rebalance.Resize && r.Buckets < len(m.Layout.Buckets)
	makesNone := m.Layout.Rule != layout.Window && (shrinks || r.Kind == rebalance.Drain || r.Kind == rebalance.Balance)
	if makesNone && (r.Engine != "" || len(r.Locations) > 0) {
		warnUnused(s, "Engine, Locations", r.String()+" makes no bucket: to send buckets elsewhere, relocate them")
	}
}

func warnUnused(s *core.Opener, option, why string) {
	s.Logger.Warn("ringshard: an option has no effect", "store", s.Places.Home(), "option", option, "reason", why)
}
