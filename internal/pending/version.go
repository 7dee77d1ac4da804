package pending

import "github.com/ringshard/ringshard/backend"

// A version is one op on a key.
type version struct {
	backend.Op
	seq   uint64
	older *history // nil for the key's first
}

// A history leads from a version to the older ones. Besides the one before, it has a shortcut to one
// further back, as in a skew-binary list. So an old view finds its version of a busy key in logarithmic time.
type history struct {
	previous, shortcut *version
	count              int // of the older versions
}

// follow makes v the version after another, which may be nil.
func (v *version) follow(previous *version) {
	if previous == nil {
		return
	}
	v.older = &history{previous: previous, shortcut: previous, count: previous.count() + 1}
	if previous.older == nil {
		return
	}
	if near := previous.older.shortcut; near.older != nil {
		if far := near.older.shortcut; previous.count()-near.count() == near.count()-far.count() {
			v.older.shortcut = far
		}
	}
}

func (v *version) count() int {
	if v.older == nil {
		return 0
	}
	return v.older.count
}

// at returns the newest of v and its older versions that is not after seq, or nil.
func (v *version) at(seq uint64) *version {
	for v != nil && v.seq > seq {
		switch {
		case v.older == nil:
			return nil
		case v.older.shortcut.seq > seq:
			v = v.older.shortcut
		default:
			v = v.older.previous
		}
	}
	return v
}
