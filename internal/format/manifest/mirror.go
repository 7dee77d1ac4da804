package manifest

import (
	"maps"
	"slices"

	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/record"
)

// A Mirror is a copy of some buckets' tallies, which outlives their disks. Each is the
// tally, at the end of Epoch, of the keys that the mirror's own routing gives the bucket.
// So it stays true whatever is written or moved later.
type Mirror struct {
	Epoch   uint64               `json:"epoch"`
	Tallies map[int]record.Tally `json:"tallies"` // by serial number
	Cursors map[int][]byte       `json:"cursors,omitempty"`
	// Layout and Move are those of the time. Both are nil while they are the manifest's.
	Layout *Layout `json:"layout,omitempty"`
	Move   *Move   `json:"move,omitempty"`
}

// MirrorOf returns the mirror that has a bucket's tally, or nil.
func (m *Manifest) MirrorOf(serial int) *Mirror {
	for i := range m.Mirrors {
		if _, has := m.Mirrors[i].Tallies[serial]; has {
			return &m.Mirrors[i]
		}
	}
	return nil
}

// RoutingOf returns the routing of one of m's mirrors.
func (m *Manifest) RoutingOf(mirror *Mirror) *layout.Routing {
	if mirror.Layout != nil {
		m = &Manifest{Shape: m.Shape, Layout: *mirror.Layout, Move: mirror.Move}
	}
	return m.Routing(mirror.Cursors)
}

// A Rebuild says how far a bucket has got that is being made anew from the archive.
type Rebuild struct {
	Of int `json:"of"` // the serial number of the bucket that it will replace
	// Routing is a digest of the routing by which it is filled.
	Routing uint64 `json:"routing"`
	// Ops counts the ops of the archive that it has taken in, and Digest tells them from any others.
	Ops    int64  `json:"ops,omitempty"`
	Digest uint64 `json:"digest,omitempty"`
	// Proved is set once it has matched its mirror. It then has all writes up to the end of Epoch.
	Proved bool   `json:"proved,omitempty"`
	Epoch  uint64 `json:"epoch,omitempty"`
}

// Substitute puts one bucket in the place of another in the layouts of a clone.
func (m *Manifest) Substitute(old, serial int) {
	m.Layout.Buckets = substitute(m.Layout.Buckets, old, serial)
	move := m.Move
	if move == nil {
		return
	}
	move.To.Buckets, move.Sources = substitute(move.To.Buckets, old, serial), substitute(move.Sources, old, serial)
	if move.Undone != nil {
		undone := *move.Undone
		undone.To.Buckets, undone.Cursors = substitute(undone.To.Buckets, old, serial), maps.Clone(undone.Cursors)
		if cursor, has := undone.Cursors[old]; has {
			delete(undone.Cursors, old)
			undone.Cursors[serial] = cursor
		}
		move.Undone = &undone
	}
}

// SubstitutePlace sends to one place what a clone would have created at another.
func (m *Manifest) SubstitutePlace(old, place string) {
	m.Layout.Places = substitute(m.Layout.Places, old, place)
	if m.Move != nil {
		m.Move.To.Places = substitute(m.Move.To.Places, old, place)
	}
}

func substitute[T comparable](list []T, old, next T) []T {
	list = slices.Clone(list)
	for i := range list {
		if list[i] == old {
			list[i] = next
		}
	}
	return list
}
