package mover

import (
	"context"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/record"
)

// walkLeaving visits, unchecked, the records from a cursor on that a move takes out of
// a source, and returns the cursor after them. It stops when visit returns false,
// or after a bounded amount of work. Joined says that no record lies between this
// one and the one visited before it.
func walkLeaving(ctx context.Context, routing *layout.Routing, b *bucket.Bucket, serial int, cursor []byte,
	visit func(key, value []byte, target int, joined bool) bool,
) ([]byte, error) {
	const (
		maxRecords = 1 << 17
		seekAfter  = 4 // records of a label that stays, before a seek is cheaper
		// On a server a seek is a round trip, in which many bytes could have come.
		roundTrip = 256 << 10
	)
	seekBytes := 0
	if b.Shared() {
		seekBytes = roundTrip
	}
	rest := backend.Range{Start: cursor, End: record.Key(routing.End, nil)}
	for work := 0; ; {
		var damaged error
		label, passed, passedBytes, joined, stopped, seek := record.EndLabel, 0, 0, false, false, false
		err := b.Scan(ctx, rest, func(key, value []byte) bool {
			if l := routing.Keyspace.Label(key); l != label {
				label, passed, passedBytes = l, 0, 0
			}
			work++
			target := routing.Target(label)
			if target != serial && routing.Origin(key, label) == serial && label < routing.End {
				stopped, joined = !visit(key, value, target, joined), true
			} else {
				// A damaged key may only seem to stay. An intact one that belongs in
				// another bucket stays for Verify to find.
				if !record.Intact(key, value) {
					damaged = b.Damaged(key)
					return false
				}
				passed, passedBytes, joined = passed+1, passedBytes+len(key)+len(value), false
				seek = passed >= seekAfter && passedBytes >= seekBytes && target == serial && !routing.Keyspace.Ordered
			}
			if stopped = stopped || (work >= maxRecords && record.Intact(key, value)); seek {
				rest.Start = record.Key(label+1, nil)
			} else if stopped {
				rest = rest.After(key)
			}
			return !stopped && !seek
		})
		switch {
		case err != nil:
			return nil, err
		case damaged != nil:
			return nil, damaged
		case stopped:
			return rest.Start, nil
		case !seek:
			return layout.Done, nil
		}
	}
}
