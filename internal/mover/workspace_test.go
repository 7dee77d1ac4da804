package mover

import (
	"fmt"
	"testing"

	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/shard"
)

// readFrom returns a batch with two records for each of some labels, all for bucket 9.
func readFrom(space *workspace, source int, labels ...shard.Label) *batch {
	b := space.batch(source, source)
	for _, label := range labels {
		for _, key := range []string{"a", "b"} {
			op := record.Put(label, []byte(key), []byte("value"))
			b.add(op.Key, op.Value, 9, false, false)
		}
	}
	b.cursor = record.Key(labels[len(labels)-1], []byte("b\x00"))
	return b
}

func TestTheBatchesOfAStepEndAtOneKey(t *testing.T) {
	var space workspace
	batches := []*batch{readFrom(&space, 0, 1, 3, 5, 7), readFrom(&space, 1, 2, 4, 6, 7)}
	batches[0].truncate(7) // so that the other is cut inside a label
	align(batches)
	arrivals := space.byDestination(batches)[9]
	assert.Equal(t, len(arrivals), 14)
	for _, b := range batches {
		assert.Equal(t, string(b.cursor), string(record.Key(7, []byte("b"))))
		var tally record.Tally
		for _, r := range b.records {
			tally = tally.Plus(record.TallyOf(r.Key, r.Value))
		}
		assert.Equal(t, fmt.Sprint(b.tally, len(b.records)), fmt.Sprint(tally, 7))
	}
}

func TestBatchesFarApartAreNotReadTwice(t *testing.T) {
	var space workspace
	batches := []*batch{readFrom(&space, 0, 1, 2, 3), readFrom(&space, 1, 11, 12, 13)}
	align(batches)
	assert.Equal(t, len(space.byDestination(batches)[9]), 12)
	assert.Equal(t, string(batches[1].cursor), string(record.Key(13, []byte("b\x00"))))
}
