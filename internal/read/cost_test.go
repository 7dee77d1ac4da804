package read_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

// A search begins with a piece of one record, which passes over only a few keys in vain. So the
// number of its pieces tells whether it has walked over more.

// series returns a word for each number from one up to another.
func series(format string, from, to int) string {
	var words strings.Builder
	for i := from; i < to; i++ {
		fmt.Fprintf(&words, format+" ", i)
	}
	return words.String()
}

// seek returns the first key of a range, and how many pieces were read for it.
func (r *rig) seek(s *read.Source, bounds backend.Range) (key string, pieces int64) {
	before := r.reads.Load()
	if it := assert.Must(new(read.Window).First(ctx, s, pending.View{}, record.Within(0, bounds)))(r); it != nil {
		key = string(record.UserKey(it.Key))
	}
	return key, r.reads.Load() - before
}

// settles checks that a search finds a key in one piece, after it has been made twice.
func (r *rig) settles(s *read.Source, bounds backend.Range, want string) {
	r.Helper()
	r.seek(s, bounds)
	r.seek(s, bounds)
	key, pieces := r.seek(s, bounds)
	assert.Equal(r, key, want)
	assert.Equal(r, pieces, 1)
}

func TestManyQueuesDrainAtOnePieceAPop(t *testing.T) {
	const queues, length = 40, 60
	r := newRig(t, true, 16<<20, "")
	for q := range queues {
		r.write(series(fmt.Sprintf("%02d/%%03d=v", q), 0, length))
	}
	r.checkpoint("")
	live := r.Published()
	for i := range length {
		if i == length/2 {
			r.freeze()
		}
		for q := range queues {
			key, pieces := r.seek(&live, backend.Range{Start: fmt.Appendf(nil, "%02d/", q)})
			assert.Equal(t, key, fmt.Sprintf("%02d/%03d", q, i))
			assert.Equal(t, pieces, 1)
			r.write(fmt.Sprintf("%s= %02d/%03d=v", key, q, length+i))
		}
	}
}

func TestAReaderALittleBehindAQueueStillJumpsItsGap(t *testing.T) {
	r := newRig(t, true, 16<<20, "")
	r.checkpoint(series("%04d=v", 0, 2000))
	live := r.Published()
	for i := range 1500 {
		behind := r.take()
		for j := range 3 { // deletes further on, which it does not see
			r.write(fmt.Sprintf("x%d=", j))
		}
		r.write(fmt.Sprintf("%04d=", i))
		r.seek(&live, backend.Range{})
		key, pieces := r.seek(&behind.Source, backend.Range{})
		assert.Equal(t, key, fmt.Sprintf("%04d", i))
		assert.Equal(t, pieces <= 2, true)
		behind.Close()
	}
}

func TestAPutSplitsAGapAndLeavesBothHalves(t *testing.T) {
	r := newRig(t, true, 16<<20, "")
	r.checkpoint(series("%04d=v", 0, 2000))
	r.write(series("%04d=", 0, 1999))
	live := r.Published()
	r.settles(&live, backend.Range{}, "1999")
	r.write("1000=v")
	for start, want := range map[string]string{"": "1000", "1001": "1999"} {
		key, pieces := r.seek(&live, backend.Range{Start: []byte(start)})
		assert.Equal(t, key, want)
		assert.Equal(t, pieces, 1)
	}
}

func TestASnapshotPassesOverNewerWritesOnlyOnce(t *testing.T) {
	for _, checkpointed := range []bool{false, true} {
		r := newRig(t, true, 16<<20, "")
		r.checkpoint("a=1 b=1")
		r.write("a=2")
		s := r.take()
		if r.write(series("c%04d=v", 0, 3000)); checkpointed {
			r.checkpoint("")
		}
		_, pieces := r.seek(&s.Source, backend.Range{Start: []byte("b")})
		assert.Equal(t, pieces, 1)
		r.settles(&s.Source, backend.Range{Reverse: true}, "b")
	}
}

func TestRecordsThatComeBehindTheJournalAreNotHiddenByAGap(t *testing.T) {
	r := newRig(t, true, 16<<20, "")
	r.write(series("%02d=", 0, 20))
	live := r.Published()
	r.settles(&live, backend.Range{}, "")
	loaded := pending.New(0)
	loaded.Add(r.ops("10a=v"))
	r.snapshots.IfNone(func() {
		assert.Is(t, r.Buckets.Checkpoint(ctx, buckets.Epoch{Writes: loaded.View(pending.Latest), Urgent: func() bool { return true }}), nil)
	})
	assert.Equal(t, r.scan(&live, false), "10a=v")
}

func TestASearchDoesNotReadAheadIntoALargeValue(t *testing.T) {
	r := newRig(t, true, 16<<20, "")
	r.checkpoint("a=1 b=" + strings.Repeat("v", 1<<20))
	live, keys := r.Published(), record.Within(0, backend.Range{})
	w := read.Window{Horizon: keys.End}
	a := assert.Must(w.First(ctx, &live, pending.View{}, keys))(t)
	assert.Equal(t, w.Beside(a.Key, false), nil)
	b := assert.Must(w.First(ctx, &live, pending.View{}, keys.After(a.Key)))(t)
	assert.Equal(t, len(b.Value), 1<<20)
}
