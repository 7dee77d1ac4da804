package backup

import (
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/rebalance"
)

// Header describes a store to one that will be filled from it. A move that is under way
// counts as finished.
func Header(m *manifest.Manifest) backupfile.Header {
	s := &m.Shape
	h := backupfile.Header{
		Records: s.Records, Buckets: len(m.Target().Buckets), Tokens: s.Tokens, Separator: s.Separator, Base: s.Base, Ordered: s.Ordered,
		Engine: m.Target().Engine, History: m.History(), Expanded: m.Expanded, Drained: m.Drained, Weights: m.Target().Weights,
	}
	if m.Target().Rule == layout.Window && !s.Spreads { // nobody has asked for that window, so a copy starts spread
		h.Window, h.First = s.Window, s.First
	}
	h.Mounts = m.Mounts
	if m.Move != nil {
		switch request := m.Move.Request; request.Kind {
		case rebalance.Expand:
			h.Expanded = request.Buckets
		case rebalance.Drain:
			h.Drained = slices.Concat(h.Drained, request.IDs)
		}
	}
	return h
}

// Engine returns the engine of the store that h describes, if a copy should have it
// unasked, or else "". Only the linked engines that are known to last qualify: a backup
// of a store in memory must not be restored to memory by surprise.
func Engine(h backupfile.Header) string {
	if backend.TraitsOf(h.Engine).Medium != backend.InFiles {
		return ""
	}
	return h.Engine
}

// Inherit gives the design of a new store the past of the one that h describes, so that
// the calls that opened that one open it, and its last moves are not made again. With as
// many buckets, all in use, it gets that store's weights too.
func Inherit(design *manifest.Manifest, h backupfile.Header) {
	design.Inherited, design.Expanded = h.History, h.Expanded
	if h.History == nil {
		design.Inherited = &manifest.History{Lost: true}
	}
	if l, n := &design.Layout, design.Shape.Buckets; h.Weights != nil && l.Rule == layout.Modulo && layout.CheckWeights(h.Weights, n) == nil {
		l.Layout = l.Resize(design.DealSpan(n), l.Buckets, h.Weights)
	}
	// The new buckets are numbered from 0, so a lower ID names one of them now.
	design.Drained = slices.DeleteFunc(slices.Clone(h.Drained), func(id int) bool { return id < design.Shape.Buckets })
}
