package archive

import (
	"context"
	"io/fs"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

// A flaky storage fails with err until an instant. Till then its listings break off after their first piece.
type flaky struct {
	Storage
	until time.Time
	err   error
	names []string
	calls int
}

func (f *flaky) fault() error {
	if f.calls++; time.Now().Before(f.until) {
		return f.err
	}
	return nil
}

func (f *flaky) Read(context.Context, string) ([]byte, error) { return []byte("piece"), f.fault() }

func (f *flaky) List(_ context.Context, _, after string, visit func(string, bool)) error {
	for _, name := range f.names {
		if name <= after {
			continue
		}
		visit(name, false)
		if err := f.fault(); err != nil {
			return err
		}
	}
	return nil
}

func TestAReaderWaitsLongerTheMoreItHasToLose(t *testing.T) {
	for _, c := range []struct {
		worked, outage time.Duration
		want           error
	}{
		{0, 8 * time.Second, nil},
		{0, 20 * time.Second, backend.ErrUnavailable},
		{time.Second, 28 * time.Second, nil},
		{time.Second, time.Minute, backend.ErrUnavailable},
		{time.Hour, 9 * time.Minute, nil},
		{time.Hour, 11 * time.Minute, backend.ErrUnavailable},
	} {
		synctest.Test(t, func(t *testing.T) {
			storage := &flaky{err: ErrPassing}
			r := NewReader(storage, 0)
			if c.worked > 0 {
				assert.Must(r.piece(t.Context(), "log/1"))(t)
				time.Sleep(c.worked)
			}
			storage.until = time.Now().Add(c.outage)
			assert.Is(t, assert.ErrorOf(r.piece(t.Context(), "log/1")), c.want)
		})
	}
}

func TestAFaultThatWillNotPassIsNotWaitedFor(t *testing.T) {
	for _, lasting := range []error{fs.ErrNotExist, fs.ErrPermission, ErrCold, backend.ErrUnavailable} {
		storage := &flaky{err: lasting, until: time.Now().Add(time.Hour)}
		assert.Is(t, assert.ErrorOf(newPatient(storage).Read(t.Context(), "log/1")), lasting)
		assert.Equal(t, storage.calls, 1)
	}
}

func TestAWaitEndsWithItsContextAndKeepsItsCause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := newPatient(&flaky{err: ErrPassing, until: time.Now().Add(time.Hour)}).Read(ctx, "log/1")
		assert.Is(t, err, context.DeadlineExceeded)
		assert.Is(t, err, backend.ErrUnavailable)
	})
}

func TestAListingThatBreaksOffVisitsEachPieceOnceOrFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var visited []string
		storage := &flaky{err: ErrPassing, until: time.Now().Add(100 * time.Millisecond), names: strings.Fields("a b c d e f")}
		assert.Is(t, newPatient(storage).List(t.Context(), "", "", func(name string, _ bool) { visited = append(visited, name) }), nil)
		assert.Equal(t, strings.Join(visited, " "), "a b c d e f")

		storage = &flaky{err: ErrPassing, names: strings.Fields("c a b")}
		failAtA := func(name string, _ bool) {
			if name == "a" {
				storage.until = time.Now().Add(time.Millisecond)
			}
		}
		assert.Is(t, newPatient(storage).List(t.Context(), "", "", failAtA), backend.ErrUnavailable)
	})
}
