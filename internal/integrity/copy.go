package integrity

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/record"
)

// maxRemembered bounds the damaged keys of one bucket that are kept from being reported twice.
const maxRemembered = 1 << 16

// A bucketSalvage copies one bucket, and compares what it got with the tally.
type bucketSalvage struct {
	*Salvager
	serial  int
	bucket  *bucket.Bucket
	visit   func(backend.Op) error
	held    record.Tally
	damaged map[uint64]bool // the hashes of keys that fail their checksums, which several scans may meet
}

func (d *bucketSalvage) report(kind string, key []byte, format string, args ...any) {
	d.found(Finding{kind, d.bucket.ID, d.bucket.Location, bytes.Clone(key), fmt.Sprintf(format, args...)})
}

func (d *bucketSalvage) all(ctx context.Context) error {
	holes, err := readAround(ctx, func(rest *backend.Range, met func([]byte)) (broken, err error) { return d.scan(ctx, rest, met) }, maxIdleCuts)
	if err != nil {
		return err
	}
	for _, h := range holes {
		end := "its end"
		if h.End != nil {
			end = record.Describe(h.End)
		}
		start := record.Key(record.Label(h.Start), bytes.TrimSuffix(record.UserKey(h.Start), []byte{0}))
		d.report(Unreadable, nil, "a part from %s to %s cannot be read: %s", record.Describe(start), end, cause(h.first))
	}
	switch meta := d.bucket.Meta(); {
	case meta.Commit == 0 || meta.Tally == d.held: // a lost meta record has been reported
	case meta.Tally.Keys > d.held.Keys:
		d.report(BadTally, nil, "%d of its %d keys are lost", meta.Tally.Keys-d.held.Keys, meta.Tally.Keys)
	default:
		d.report(BadTally, nil, "its %d keys are not the %d that its tally sums: some may be lost, have older values, or have been deleted", d.held.Keys, meta.Tally.Keys)
	}
	return nil
}

// scan is the bucket's rangeReader. It copies what it reads.
func (d *bucketSalvage) scan(ctx context.Context, rest *backend.Range, met func(key []byte)) (broken, err error) {
	const pieceSize = 1 << 20
	for more := true; more && broken == nil; {
		var ops []backend.Op
		size := 0
		broken = d.bucket.Scan(ctx, *rest, func(key, value []byte) bool {
			if record.Intact(key, value) {
				ops, size = append(ops, backend.Op{Key: bytes.Clone(key), Value: bytes.Clone(value)}), size+len(key)+len(value)
			} else if hash := xxhash.Sum64(key); !d.damaged[hash] {
				d.report(BadChecksum, key, "fails its checksum")
				if len(d.damaged) < maxRemembered {
					d.damaged[hash] = true
				}
			}
			return size < pieceSize
		})
		if more = size >= pieceSize; len(ops) > 0 {
			*rest = rest.After(ops[len(ops)-1].Key)
		}
		for _, op := range ops {
			met(op.Key)
			d.held = d.held.Plus(record.TallyOf(op.Key, op.Value))
			wanted, err := d.wanted(ctx, op.Key)
			if wanted {
				err = d.visit(op)
			}
			if err != nil {
				return nil, err
			}
		}
	}
	if broken != nil && !isDamage(broken) { // what is only out of reach must not be given up
		return nil, broken
	}
	return broken, ctx.Err()
}

// wanted reports whether a key is to be taken from this bucket.
func (d *bucketSalvage) wanted(ctx context.Context, key []byte) (bool, error) {
	if d.routing == nil || d.routing.Bucket(key) == d.serial {
		return true, nil
	}
	right := d.buckets[d.routing.Bucket(key)]
	if right == nil {
		return true, nil
	}
	switch _, err := right.Get(ctx, key); {
	case errors.Is(err, backend.ErrNotFound):
		d.report(Misplaced, key, "was in the wrong bucket, and is copied; it may be a key that was deleted")
	case !isDamage(err):
		return false, err
	}
	return true, nil
}
