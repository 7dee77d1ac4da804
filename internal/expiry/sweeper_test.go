package expiry_test

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/internal/expiry"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/paths"
	"github.com/ringshard/ringshard/internal/txn"
)

// A rig is a sweeper whose store has the keys "second", "hour" and "never", which expire when they say.
type rig struct {
	*testing.T
	*paths.Paths
	*expiry.Sweeper
	began time.Time
}

func inRig(t *testing.T, test func(r rig)) {
	synctest.Test(t, func(t *testing.T) {
		p := paths.New(t)
		config := expiry.Config{Reader: p.Reader, Transactions: txn.NewManager(p.Pipeline, p.Reader, p.Snapshots), Sync: p.Pipeline.Sync, Logger: slog.New(slog.DiscardHandler)}
		r := rig{T: t, Paths: p, began: time.Now()}
		r.Sweeper = expiry.New(config, r.after(time.Second))
		assert.Is(t, errors.Join(
			p.Commit(p.Encoder.PutTTL([]byte("second"), nil, time.Second)),
			p.Commit(p.Encoder.PutTTL([]byte("hour"), nil, time.Hour)),
			p.Commit(p.Encoder.Put([]byte("never"), nil)),
		), nil)
		test(r)
	})
}

func (r rig) after(d time.Duration) int64 { return r.began.Add(d).UnixNano() }

// stored returns the keys that have not been deleted, expired or not.
func (r rig) stored() string {
	var keys []string
	source := r.Reader.Published()
	source.Time = read.BeforeAll
	assert.Is(r, source.Scan(r.Context(), read.Selection{}, func(it read.Item) bool {
		keys = append(keys, string(record.UserKey(it.Key)))
		return true
	}), nil)
	slices.Sort(keys)
	return strings.Join(keys, " ")
}

func TestEachKeyIsDeletedSoonAfterItExpiresButNotDuringAHold(t *testing.T) {
	inRig(t, func(r rig) {
		go r.Sweeper.Run(r.Context())
		assert.Is(r, r.Hold(r.Context(), func() error {
			time.Sleep(time.Minute)
			assert.Equal(r, r.stored(), "hour never second")
			return nil
		}), nil)
		time.Sleep(time.Minute)
		assert.Equal(r, r.stored(), "hour never")
		assert.Equal(r, r.Checkpointing(0), r.after(time.Hour))
		time.Sleep(time.Hour)
		assert.Equal(r, r.stored(), "never")
		assert.Equal(r, r.Checkpointing(0), 0)
	})
}

func TestTheManifestsTimeRisesOnlyOnceTheDeletesAreDurable(t *testing.T) {
	inRig(t, func(r rig) {
		errDisk := errors.New("the disk failed")
		r.Sync = func(context.Context) error { return errDisk }
		time.Sleep(time.Second)
		assert.Is(r, r.Sweep(r.Context()), errDisk)
		assert.Equal(r, r.Checkpointing(0), r.after(time.Second))
	})
}

func TestASweepDoesNotForgetWhatIsCheckpointedBehindIt(t *testing.T) {
	inRig(t, func(r rig) {
		r.Append = func() error {
			r.Checkpointing(r.after(time.Minute))
			return nil
		}
		time.Sleep(time.Second)
		assert.Is(r, r.Sweep(r.Context()), nil)
		assert.Equal(r, r.Checkpointing(0), r.after(time.Minute))
	})
}
