package layout

import (
	"bytes"

	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/shard"
)

// Done is the cursor of a source that has nothing left to give.
var Done = record.Key(record.EndLabel, nil)

// A Routing finds the bucket of a stored key. It is never changed.
//
// During a move, a key below its origin's cursor lives where To puts it, and any
// other still at its origin. An abort is a move back to From whose origins are
// given by the routing at which the aborted move stopped.
type Routing struct {
	Ring     shard.Ring
	Keyspace Keyspace
	From     *Layout
	To       *Layout        // nil without a move
	End      shard.Label    // labels from here on are newer than the move, and start in To
	Cursors  map[int][]byte // by the source's serial number
	Undone   *Routing       // the aborted move, or nil
}

// Origin returns the bucket that held a key, which has this label, when the move began.
func (r *Routing) Origin(key []byte, label shard.Label) int {
	if r.Undone != nil {
		return r.Undone.bucket(key, label)
	}
	return r.From.Bucket(r.Ring, label)
}

// Bucket returns the serial number of the bucket that holds key now.
func (r *Routing) Bucket(key []byte) int { return r.bucket(key, r.Keyspace.Label(key)) }

func (r *Routing) bucket(key []byte, label shard.Label) int {
	origin := r.Origin(key, label)
	if r.To != nil && (label >= r.End || bytes.Compare(key, r.Cursors[origin]) < 0) {
		return r.To.Bucket(r.Ring, label)
	}
	return origin
}

// In returns a test of whether a bucket holds a key now. It is fastest on keys in
// order, and not safe for concurrent use.
func (r *Routing) In(serial int) func(key []byte) bool {
	if r.To != nil || r.Keyspace.Ordered {
		return func(key []byte) bool { return r.Bucket(key) == serial }
	}
	last, holds := shard.Label(0), r.Target(0) == serial
	return func(key []byte) bool {
		if label := record.Label(key); label != last {
			last, holds = label, r.Target(label) == serial
		}
		return holds
	}
}

// Target returns the bucket that holds label once the move, if any, is over.
func (r *Routing) Target(label shard.Label) int {
	if r.To == nil {
		return r.From.Bucket(r.Ring, label)
	}
	return r.To.Bucket(r.Ring, label)
}

// Holders returns the one or two buckets that can hold keys of a label.
func (r *Routing) Holders(label shard.Label) []int {
	from, to := r.From.Bucket(r.Ring, label), r.Target(label)
	if r.Undone != nil {
		to = r.Undone.Target(label)
	}
	if from == to {
		return []int{from}
	}
	return []int{from, to}
}
