package record

import (
	"bytes"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/shard"
)

// PrefixEnd returns the lowest key above all that have a prefix, or nil if there is none.
func PrefixEnd(prefix []byte) []byte {
	for i := len(prefix) - 1; i >= 0; i-- {
		if prefix[i] != 0xff {
			return append(bytes.Clone(prefix[:i]), prefix[i]+1)
		}
	}
	return nil
}

// Intersect returns the keys that are in both ranges, in the direction of a.
func Intersect(a, b backend.Range) backend.Range {
	if bytes.Compare(b.Start, a.Start) > 0 {
		a.Start = b.Start
	}
	if a.End == nil || (b.End != nil && bytes.Compare(b.End, a.End) < 0) {
		a.End = b.End
	}
	return a
}

// Within returns the stored keys of one label whose user's keys are in bounds.
func Within(label shard.Label, bounds backend.Range) backend.Range {
	r := backend.Range{Start: Key(label, bounds.Start), End: Key(label+1, nil), Reverse: bounds.Reverse}
	if bounds.End != nil {
		r.End = Key(label, bounds.End)
	}
	return r
}

// Empty reports whether a range holds no key.
func Empty(r backend.Range) bool { return r.End != nil && bytes.Compare(r.Start, r.End) >= 0 }

// LastLabel returns the highest label that a range with this end can hold.
func LastLabel(end []byte) shard.Label {
	if label := Label(end); len(end) > LabelSize || label == 0 {
		return label
	}
	return Label(end) - 1
}

// UserRange undoes Within.
func UserRange(r backend.Range) backend.Range {
	bounds := backend.Range{Start: UserKey(r.Start), Reverse: r.Reverse}
	if Label(r.End) == Label(r.Start) {
		bounds.End = UserKey(r.End)
	}
	return bounds
}

// Before returns what a scan of r passes before it gets to key. It keeps key's bytes.
func Before(r backend.Range, key []byte) backend.Range {
	if r.Reverse {
		r.Start = backend.Range{}.After(key).Start
	} else {
		r.End = key
	}
	return r
}

// Through returns what a scan of r has passed once it has visited key. It keeps key's bytes.
func Through(r backend.Range, key []byte) backend.Range {
	if r.Reverse {
		r.Start = key
	} else {
		r.End = backend.Range{}.After(key).Start
	}
	return r
}

// Rest returns what a scan of r has left once it has passed the part given. Both have both bounds.
func Rest(r, passed backend.Range) backend.Range {
	if r.Reverse {
		r.End = passed.Start
	} else {
		r.Start = passed.End
	}
	return r
}
