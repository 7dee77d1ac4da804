package integrity_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ringshard/ringshard/backend"
	_ "github.com/ringshard/ringshard/backend/memory"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/integrity"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/shard"
)

var ctx = context.Background()

// A rig is two buckets of records and a journal, with no write path. Even IDs are in bucket 0.
type rig struct {
	*testing.T
	config  buckets.Config
	set     *buckets.Set
	log     journal.Journal
	raw     []backend.Backend // the buckets, behind the store's back
	hook    atomic.Pointer[faults.Hook]
	renewed int
	found   []integrity.Finding
}

// spy is an engine that keeps the backends that it opens.
type spy struct {
	backend.Driver
	rig *rig
}

func (s spy) Open(ctx context.Context, location string, c backend.Config) (backend.Backend, error) {
	b, err := s.Driver.Open(ctx, location, c)
	s.rig.raw = append(s.rig.raw, b)
	return b, err
}

var engines atomic.Int64

func newRig(t *testing.T) *rig {
	r, engine := &rig{T: t}, fmt.Sprint("rig", engines.Add(1))
	r.intercept(func(_ faults.Call, do func() error) error { return do() })
	backend.Register(engine, faults.Wrap(spy{assert.Must(backend.Lookup("memory"))(t), r}, 0, func(call faults.Call, do func() error) error {
		return (*r.hook.Load())(call, do)
	}))
	r.config = buckets.Config{Places: assert.Must(locator.NewResolver(t.TempDir()))(t), Logger: slog.New(slog.DiscardHandler), Memory: 1 << 20}
	r.config.Home = assert.Must(home.Open(ctx, r.config.Places, home.Config{Create: true}))(t)
	m := assert.Must(buckets.Design(r.config.Places, manifest.Shape{Records: true, Buckets: 2, Window: 2}, engine, nil))(t)
	m = assert.Must(buckets.Create(ctx, r.config, m, manifest.Ready))(t)
	r.set = assert.Must(buckets.Open(ctx, r.config, m))(t)
	r.log = assert.Must(r.config.Home.OpenJournal(ctx, journal.Replay{Store: m.Shape.ID, Epoch: m.Epoch}))(t)
	t.Cleanup(func() { _, _, _ = r.set.Close(), r.log.Close(false), r.config.Home.Close() })
	return r
}

func (r *rig) intercept(hook faults.Hook) { r.hook.Store(&hook) }

func (*rig) Next() shard.Label { return 100 }

func (r *rig) WithJournal(_ context.Context, use func(journal.Journal) error) error {
	return use(r.log)
}

// RenewJournal only counts, so the damage stays.
func (r *rig) RenewJournal(context.Context) error {
	r.renewed++
	return nil
}

func put(id shard.Label, value string) backend.Op { return record.Put(id, nil, []byte(value)) }

func (r *rig) write(w *buckets.Writer, ops ...backend.Op) (err error) {
	for _, op := range ops {
		err = errors.Join(err, w.Write(ctx, w.Bucket(w.Routing().Bucket(op.Key)), []backend.Op{op}))
	}
	return err
}

func (r *rig) store(ops ...backend.Op) {
	assert.Is(r, r.set.WithWriteLock(ctx, func(w *buckets.Writer) error { return r.write(w, ops...) }), nil)
}

func (r *rig) plant(bucket int, ops ...backend.Op) { assert.Is(r, r.raw[bucket].Apply(ctx, ops), nil) }

func (r *rig) note(f integrity.Finding) { r.found = append(r.found, f) }

// findings returns the kinds and buckets of what was found since the last call.
func (r *rig) findings() string {
	var all []string
	for _, f := range r.found {
		all = append(all, fmt.Sprint(f.Kind, f.Bucket))
	}
	r.found = nil
	slices.Sort(all)
	return strings.Join(all, " ")
}

func (r *rig) verify() string {
	assert.Is(r, integrity.NewVerifier(r.set, r).Verify(ctx, r.note), nil)
	return r.findings()
}

func (r *rig) repair() error {
	defer r.findings()
	return integrity.NewVerifier(r.set, r).Repair(ctx, r.note)
}

// failing makes the calls of one name on a bucket fail.
func failing(name string, bucket int, err error) faults.Hook {
	return func(call faults.Call, do func() error) error {
		if strings.HasPrefix(call.Name, name) && strings.Contains(filepath.Base(call.Location), fmt.Sprintf("-%04d.", bucket)) {
			return err
		}
		return do()
	}
}

func TestCommitsBetweenThePiecesAreNoDamage(t *testing.T) {
	r, large := newRig(t), strings.Repeat("v", 3<<20)
	r.store(put(0, large), put(2, large), put(4, large), put(6, "small"))
	r.plant(1, put(8, "misplaced"))
	var writer *buckets.Writer
	assert.Is(t, r.set.WithWriteLock(ctx, func(w *buckets.Writer) error { writer = w; return nil }), nil)
	// The finding comes after the first piece of bucket 0, with the write lock held.
	assert.Is(t, integrity.NewVerifier(r.set, r).Verify(ctx, func(f integrity.Finding) {
		if r.note(f); f.Kind == integrity.Misplaced {
			assert.Is(t, r.write(writer, put(0, "behind"), backend.Op{Key: record.Key(2, nil)}, put(6, "ahead"), put(1, "done")), nil)
		}
	}), nil)
	assert.Equal(t, r.findings(), "misplaced1 tally1")
}

func TestARepairThatFailsAtAnyCallLosesNothingAndCanRunAgain(t *testing.T) {
	for n, failed := int64(1), true; failed; n++ {
		r := newRig(t)
		r.store(put(2, "right"))
		r.plant(1, put(0, "only copy"), put(2, "older copy"))
		var calls atomic.Int64
		r.intercept(func(_ faults.Call, do func() error) error {
			if calls.Add(1) == n {
				return backend.ErrUnavailable
			}
			return do()
		})
		err := r.repair()
		if failed = calls.Load() >= n; failed {
			assert.Is(t, err, backend.ErrUnavailable)
			err = r.repair()
		}
		assert.Is(t, err, nil)
		calls.Store(n)
		assert.Equal(t, r.verify(), "")
		for _, want := range []backend.Op{put(0, "only copy"), put(2, "right")} {
			assert.Equal(t, string(assert.Must(r.raw[0].Get(ctx, want.Key))(t)), string(want.Value))
		}
	}
}

func TestAMetaRecordIsReadAnewAndWrittenAgain(t *testing.T) {
	r, key := newRig(t), record.Key(1<<64-1, nil)
	older := assert.Must(r.raw[0].Get(ctx, key))(t)
	r.store(put(0, "v"))
	for _, value := range [][]byte{nil, []byte("garbage"), older} {
		r.plant(0, backend.Op{Key: key, Value: value})
		assert.Equal(t, r.verify(), "tally0")
		assert.Is(t, r.repair(), nil)
		assert.Equal(t, r.verify(), "")
	}
	r.plant(0, backend.Op{Key: key, Value: assert.Must(r.raw[1].Get(ctx, key))(t)})
	assert.Is(t, r.repair(), backend.ErrCorrupt, "has taken its place")
	assert.Equal(t, r.verify(), "unreadable0")
}

func TestABucketBeyondRepairDoesNotKeepRepairFromTheOthers(t *testing.T) {
	r := newRig(t)
	r.plant(1, backend.Op{Key: record.Key(1, nil), Value: []byte("no checksum")})
	r.intercept(failing("scan", 0, backend.ErrCorrupt))
	assert.Is(t, r.repair(), backend.ErrCorrupt, "bucket 0", "salvage")
	assert.Equal(t, r.verify(), "unreadable0")
}

func TestALostEndOfTheJournalIsDamageUntilItIsRenewed(t *testing.T) {
	r := newRig(t)
	path := filepath.Join(r.config.Places.Home(), journal.Names[1])
	empty := assert.Must(os.ReadFile(path))(t)
	assert.Is(t, r.log.Append(ctx, record.AppendOp(nil, put(0, "acknowledged"))), nil)
	assert.Equal(t, r.verify(), "")
	assert.Is(t, os.WriteFile(path, empty, 0o600), nil) // which a replay would accept
	assert.Equal(t, r.verify(), "unreadable-1")
	assert.Is(t, r.repair(), backend.ErrCorrupt, "lost its end", "back the store up")
	assert.Equal(t, r.renewed, 1)
}

func (r *rig) salvage() (ops []backend.Op, next shard.Label, err error) {
	s, err := integrity.OpenSalvager(ctx, integrity.SalvageConfig{Config: r.config, Found: r.note})
	if err != nil {
		return nil, 0, err
	}
	next, err = s.Each(ctx, func(op backend.Op) error { ops = append(ops, op); return nil })
	return ops, next, errors.Join(err, s.Close())
}

func TestASalvageTakesTheRightCopyAndThenTheJournal(t *testing.T) {
	r := newRig(t)
	r.store(put(0, "right"))
	r.plant(1, put(0, "wrong"))
	assert.Is(t, errors.Join(r.log.Append(ctx, record.AppendOp(nil, put(4, "late"))), r.set.Close()), nil)
	ops, next, err := r.salvage()
	assert.Is(t, err, nil)
	assert.Equal(t, fmt.Sprint(ops, next), fmt.Sprint([]backend.Op{put(0, "right"), put(4, "late")}, 5))
	assert.Equal(t, r.findings(), "tally1")
}

func TestASalvageGivesUpNothingThatIsOnlyOutOfReach(t *testing.T) {
	r := newRig(t)
	r.store(put(0, "v"))
	assert.Is(t, r.set.Close(), nil)
	for _, call := range []string{"open", "get", "scan"} {
		for _, cause := range []error{backend.ErrUnavailable, os.ErrPermission} {
			r.intercept(failing(call, 0, cause))
			_, _, err := r.salvage()
			assert.Is(t, err, cause)
		}
	}
}
