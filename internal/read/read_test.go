package read_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/memory"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/internal/write"
)

var (
	ctx     = context.Background()
	engines atomic.Int64
)

// A rig is the read path over real buckets. The test is its write path.
type rig struct {
	*testing.T
	*read.Reader
	locations []string // of the buckets, if set before open
	snapshots *read.Snapshots
	tables    atomic.Pointer[write.Tables]
	reads     atomic.Int64                // of the tables: one for each piece
	hook      atomic.Pointer[faults.Hook] // runs around the next call of the engine that it takes
}

// inRigs runs a test in both layouts, with images in memory and in the spill file.
func inRigs(t *testing.T, test func(r *rig)) {
	for _, ordered := range []bool{false, true} {
		for _, memory := range []int64{1 << 20, 1 << 10} {
			t.Run(fmt.Sprint("ordered ", ordered, ", memory ", memory), func(t *testing.T) { test(newRig(t, ordered, memory, t.TempDir())) })
		}
	}
}

func newRig(t *testing.T, ordered bool, budget int64, spillTo string) *rig {
	r, engine := &rig{T: t}, fmt.Sprint("hooked", engines.Add(1))
	backend.Register(engine, faults.Wrap(memory.New(), 0, func(call faults.Call, do func() error) error {
		if hook := r.hook.Load(); hook != nil {
			return (*hook)(call, do)
		}
		return do()
	}))
	return r.open(engine, manifest.Shape{Buckets: 2, Window: 2, Tokens: 6, Ordered: ordered}, budget, spillTo)
}

func (r *rig) open(engine string, shape manifest.Shape, budget int64, spillTo string) *rig {
	t := r.T
	places := assert.Must(locator.NewResolver(t.TempDir()))(t)
	config := buckets.Config{Places: places, Logger: slog.New(slog.DiscardHandler), Memory: 1 << 20}
	config.Home = assert.Must(home.Open(ctx, places, home.Config{Create: true, Folder: faults.NewMachine(0).Folder()}))(t)
	m := assert.Must(buckets.Design(places, shape, engine, r.locations))(t)
	set := assert.Must(buckets.Open(ctx, config, assert.Must(buckets.Create(ctx, config, m, manifest.Ready))(t)))(t)
	r.tables.Store(&write.Tables{Active: pending.New(0)})
	r.Reader = &read.Reader{
		Buckets: set, Tables: func() *write.Tables { r.reads.Add(1); return r.tables.Load() },
		Keyspace: m.Shape.Keyspace(), Memory: budget, Now: time.Now,
		Usable: func(context.Context) error { return nil }, Owned: config.Home.Owned,
	}
	r.snapshots = read.NewSnapshots(r.Reader, spillTo)
	t.Cleanup(func() {
		r.snapshots.Close()
		assert.Is(t, errors.Join(set.Close(), config.Home.Close()), nil)
	})
	return r
}

// write takes words such as "k=v", "k=" for a delete and "a-z" for a range delete.
func (r *rig) write(words string) {
	active := r.Tables().Active
	active.Publish(active.Add(r.ops(words)))
}

func (r *rig) ops(words string) (ops []backend.Op) {
	for word := range strings.FieldsSeq(words) {
		key, value, _ := strings.Cut(word, "=")
		op := record.Put(r.Keyspace.Prefix([]byte(key)), []byte(key), []byte(value))
		if start, end, isRange := strings.Cut(word, "-"); isRange {
			op = record.RangeDelete(backend.Range{Start: []byte(start), End: []byte(end)})
		} else if value == "" {
			op.Value = nil
		}
		ops = append(ops, op)
	}
	return ops
}

func (r *rig) freeze() *write.Tables {
	t := r.Tables()
	if t.Frozen == nil {
		t = &write.Tables{Active: pending.New(t.Active.View(pending.Latest).Seq), Frozen: t.Active}
		r.tables.Store(t)
	}
	return t
}

func (r *rig) tryCheckpoint() error {
	t := r.freeze()
	err := r.snapshots.Preserve(t.Frozen, func(replaced func(key, old []byte)) error {
		return r.Buckets.Checkpoint(ctx, buckets.Epoch{Writes: t.Frozen.View(pending.Latest), Urgent: func() bool { return true }, Replaced: replaced})
	})
	if err == nil {
		r.tables.Store(&write.Tables{Active: t.Active})
	}
	return err
}

func (r *rig) checkpoint(words string) {
	r.Helper()
	r.write(words)
	assert.Is(r, r.tryCheckpoint(), nil)
}

func (r *rig) take() *read.Snapshot { return assert.Must(r.snapshots.Take())(r) }

// once runs a function around the next call of the engine with a name.
func (r *rig) once(name string, around func(do func() error) error) {
	var taken atomic.Bool
	r.hook.Store(new(faults.Hook(func(call faults.Call, do func() error) error {
		if call.Name == name && !taken.Swap(true) {
			return around(do)
		}
		return do()
	})))
}

func (r *rig) scan(s *read.Source, reverse bool) string {
	r.Helper()
	var words []string
	assert.Is(r, s.Scan(ctx, read.Selection{Bounds: backend.Range{Reverse: reverse}, KeyOrder: true}, func(it read.Item) bool {
		words = append(words, fmt.Sprintf("%s=%s", record.UserKey(it.Key), it.Value))
		return true
	}), nil)
	if reverse {
		slices.Reverse(words)
	}
	return strings.Join(words, " ")
}

func (r *rig) gets(s *read.Source) string {
	var words []string
	for _, key := range "abcde" {
		value, _, err := s.Get(ctx, record.Key(r.Keyspace.Prefix([]byte{byte(key)}), []byte{byte(key)}))
		if !errors.Is(err, backend.ErrNotFound) {
			assert.Is(r, err, nil)
			words = append(words, fmt.Sprintf("%c=%s", key, value))
		}
	}
	return strings.Join(words, " ")
}

func (r *rig) shows(s *read.Snapshot, want string) {
	r.Helper()
	assert.Equal(r, r.gets(&s.Source), want)
	assert.Equal(r, r.scan(&s.Source, false), want)
	assert.Equal(r, r.scan(&s.Source, true), want)
}

func TestACheckpointBetweenTheTablesAndTheBucketChangesNoSnapshot(t *testing.T) {
	for _, call := range []string{"get", "scan"} {
		inRigs(t, func(r *rig) {
			r.checkpoint("a=1 b=1 c=1")
			r.write("d=1 c=")
			s := r.take()
			r.once(call, func(do func() error) error {
				r.checkpoint("a-z a=2 c=2 e=2")
				return do()
			})
			r.shows(s, "a=1 b=1 d=1")
			r.shows(r.take(), "a=2 c=2 e=2")
		})
	}
}

func TestACheckpointThatIsTriedAgainKeepsTheFirstImage(t *testing.T) {
	inRigs(t, func(r *rig) {
		r.checkpoint("a=1")
		s := r.take()
		r.write("a=2 b=2")
		r.once("apply", func(do func() error) error { return errors.Join(do(), faults.ErrInjected) })
		assert.Is(r, r.tryCheckpoint(), faults.ErrInjected)
		r.shows(s, "a=1")
		assert.Is(r, r.tryCheckpoint(), nil)
		r.shows(s, "a=1")
	})
}

func TestASnapshotOutlivesTheNewerOnesWhoseImagesItShared(t *testing.T) {
	inRigs(t, func(r *rig) {
		r.checkpoint("a=1 b=1")
		oldest := r.take()
		r.write("a=2")
		middle := r.take()
		r.write("a-b c=3")
		newest := r.take()
		r.checkpoint("a=4 b=4")
		r.shows(middle, "a=2 b=1")
		r.shows(newest, "b=1 c=3")
		newest.Close()
		middle.Close()
		r.checkpoint("a=5 b=5 c=5 d=5")
		r.shows(oldest, "a=1 b=1")
	})
}

func TestASpillThatFailsEndsTheSnapshotButNotTheCheckpoint(t *testing.T) {
	r := newRig(t, false, 1<<10, filepath.Join(t.TempDir(), "missing"))
	r.checkpoint("a=1")
	s := r.take()
	r.checkpoint("a=2")
	assert.Says(t, s.Scan(ctx, read.Selection{}, nil), "old values could not be kept", "no such file")
	r.shows(r.take(), "a=2")
}

func TestLongKeysComeInOrderOverSeveralPasses(t *testing.T) {
	r := newRig(t, false, 1<<10, "")
	r.Keyspace.Span.End = 400 // pending writes alone can have any labels
	var words []string
	long := strings.Repeat("k", 4000)
	for i := range 300 { // some differ early, and some only at their ends
		words = append(words, fmt.Sprintf("%03d%s=v", i, long), fmt.Sprintf("%s%03d=v", long, i))
	}
	slices.Sort(words)
	r.write(strings.Join(words, " "))
	for _, reverse := range []bool{false, true} {
		assert.Equal(t, r.scan(new(r.Published()), reverse) == strings.Join(words, " "), true)
	}
}
