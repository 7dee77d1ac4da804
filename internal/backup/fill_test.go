package backup_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/backup"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
)

// A sink is a Loader that keeps what it is given.
type sink struct {
	added, flushed []backend.Op
	failure        error // of Flush
}

func (s *sink) Add(_ context.Context, op backend.Op) error {
	s.added = append(s.added, op)
	return nil
}

func (s *sink) Flush(context.Context) error {
	s.flushed = s.added
	return s.failure
}

func source(next shard.Label, end error, ops ...backend.Op) backup.Source {
	return func(visit func(backend.Op) error) (shard.Label, error) {
		for _, op := range ops {
			if err := visit(op); err != nil {
				return 0, err
			}
		}
		return next, end
	}
}

func fill(t *testing.T, shape manifest.Shape, from backup.Source, to *sink) (shard.Label, error) {
	encoder := &write.Encoder{Keyspace: shape.Keyspace(), Limits: func() backend.Limits { return backend.Limits{Key: 100, Value: 100} }}
	return backup.Fill(t.Context(), from, &shape, encoder, to)
}

var (
	keyShape    = manifest.Shape{Buckets: 2, Window: 2, Tokens: 64}
	recordShape = manifest.Shape{Records: true, Buckets: 2, Window: 2}
)

func TestKeysGetTheLabelsOfTheNewStoreInTheirOrder(t *testing.T) {
	var to sink
	key, keyspace := []byte("k"), keyShape.Keyspace()
	assert.Must(fill(t, keyShape, source(0, nil, record.Put(999, key, []byte("v")), backend.Op{Key: record.Key(999, key)}), &to))(t)
	label := keyspace.Prefix(key)
	assert.Equal(t, fmt.Sprint(to.flushed), fmt.Sprint([]backend.Op{record.Put(label, key, []byte("v")), {Key: record.Key(label, key)}}))
}

func TestTheNextRecordIDIsAboveAllThatTheSourceKnowsOf(t *testing.T) {
	ops := []backend.Op{record.Put(3, nil, nil), {Key: record.Key(8, nil)}}
	assert.Equal(t, assert.Must(fill(t, recordShape, source(5, nil, ops...), &sink{}))(t), 9)
	assert.Equal(t, assert.Must(fill(t, recordShape, source(20, nil, ops...), &sink{}))(t), 20)
}

func TestAFillFailsUnlessAllOfItIsWritten(t *testing.T) {
	small, large := record.Put(1, []byte("k"), nil), record.Put(1, []byte("k"), make([]byte, 200))
	assert.Is(t, assert.ErrorOf(fill(t, keyShape, source(0, backend.ErrCorrupt, small), &sink{})), backend.ErrCorrupt)
	assert.Is(t, assert.ErrorOf(fill(t, keyShape, source(0, nil, large, small), &sink{})), backend.ErrTooLarge)
	assert.Is(t, assert.ErrorOf(fill(t, keyShape, source(0, nil, small), &sink{failure: backend.ErrNoSpace})), backend.ErrNoSpace)
}

func TestAMoveUnderWayCountsAsFinishedInACopy(t *testing.T) {
	m := &manifest.Manifest{Shape: keyShape, Counts: []int{2}, Moves: 1, Move: &manifest.Move{Request: rebalance.Move{Kind: rebalance.Expand, Buckets: 3}}}
	m.Move.To.Buckets = []int{0, 1, 2}
	design := &manifest.Manifest{}
	backup.Inherit(design, backup.Header(m))
	assert.Equal(t, fmt.Sprint(design.Expanded, design.Inherited.Counts, design.Inherited.Windows, design.Inherited.Lost), "3 [2 3] [2 3] false")

	backup.Inherit(design, backupfile.Header{Buckets: 2})
	assert.Equal(t, design.Inherited.Lost, true)
}

type readerFunc func([]byte) (int, error)

func (read readerFunc) Read(p []byte) (int, error) { return read(p) }

func TestAnInterruptibleReaderPassesOnBytesAndThenTheError(t *testing.T) {
	failure, text := errors.New("the line went down"), strings.Repeat("backup", 100_000)
	got, err := io.ReadAll(backup.Interruptible(t.Context(), iotest.DataErrReader(io.MultiReader(strings.NewReader(text), iotest.ErrReader(failure)))))
	assert.Is(t, err, failure)
	assert.Equal(t, string(got) == text, true)
}

func TestAReadThatWasGivenUpNeverTouchesTheCallersBuffer(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	resume, ended := make(chan struct{}), make(chan struct{})
	r := backup.Interruptible(ctx, readerFunc(func(p []byte) (int, error) {
		defer close(ended)
		cancel()
		<-resume
		return copy(p, "late"), nil
	}))
	buf := make([]byte, 4)
	assert.Is(t, assert.ErrorOf(r.Read(buf)), context.Canceled)
	close(resume)
	<-ended
	assert.Is(t, assert.ErrorOf(r.Read(buf)), context.Canceled)
	assert.Equal(t, bytes.Equal(buf, make([]byte, 4)), true)
}

func TestAReaderThatEndsItsGoroutineEndsTheCallers(t *testing.T) {
	returned, ended := false, make(chan struct{})
	go func() {
		defer close(ended)
		_, _ = backup.Interruptible(t.Context(), readerFunc(func([]byte) (int, error) { runtime.Goexit(); return 0, nil })).Read(make([]byte, 1))
		returned = true
	}()
	<-ended
	assert.Equal(t, returned, false)
}
