package read

import "github.com/ringshard/ringshard/internal/format/record"

// Ceiling returns counts of keys and bytes that the store stays within at this moment, and takes no
// lock. They are the buckets' tallies and the pending puts, so a record that has been deleted or
// replaced counts until the next checkpoint. A bucket that is missing does not count.
func (r *Reader) Ceiling() record.Tally {
	for {
		// A table is dropped only after the tallies have all of it.
		t := r.Tables()
		ceiling := r.Buckets.Held().Plus(t.Active.Growth())
		if t.Frozen != nil {
			ceiling = ceiling.Plus(t.Frozen.Growth())
		}
		if r.Tables() == t {
			return ceiling
		}
	}
}

// Ceiling is [Reader.Ceiling] for the source, without its own writes. That of a snapshot stays the same.
func (s *Source) Ceiling() record.Tally {
	if s.snapshot != nil {
		return s.snapshot.ceiling
	}
	return s.Reader.Ceiling()
}
