package failover_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	_ "github.com/ringshard/ringshard/backend/etcd"
	_ "github.com/ringshard/ringshard/backend/postgres"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/servertest"
	"github.com/ringshard/ringshard/internal/testutil/storetest"
	"github.com/ringshard/ringshard/store"
)

const fixed = 1000

var ctx = context.Background()

func TestMain(m *testing.M) {
	storetest.RunIfOwner()
	m.Run()
}

func is(t *testing.T, err, want error, texts ...string) {
	t.Helper()
	if assert.Is(t, err, want, texts...); err != nil && strings.Contains(err.Error(), servertest.Password) {
		t.Fatalf("the password is in the error %q", err)
	}
}

func errorOf[T any](_ T, err error) error { return err }

func open(t *testing.T, location string, o *store.Options) *store.Store {
	t.Helper()
	s, err := store.Open(ctx, location, o)
	is(t, err, nil)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// filled makes a store whose first moves are still to come.
func filled(t *testing.T, location string, buckets ...string) *store.Store {
	t.Helper()
	s := open(t, location, &store.Options{Buckets: 3, Window: 1, Tokens: 64, Locations: buckets, Memory: 256 << 10, Lease: 2 * time.Second})
	is(t, storetest.Fill(ctx, s, fixed), nil)
	return s
}

// A load writes to a store in this process.
type load struct {
	mu           sync.Mutex
	acknowledged [storetest.Writers]int
	writes       int
	steps        int
	stop         func()
}

// startLoad keeps writing and, if asked, moving, whatever fails.
func startLoad(t *testing.T, s *store.Store, move bool) *load {
	l := &load{}
	running, cancel := context.WithCancel(ctx)
	var work sync.WaitGroup
	work.Go(func() {
		storetest.Write(running, s, func(writer, n int, err error) {
			l.mu.Lock()
			defer l.mu.Unlock()
			if err == nil {
				l.acknowledged[writer], l.writes = n, l.writes+1
			} else if errors.Is(err, store.ErrCorrupt) {
				t.Error(err)
			}
		})
	})
	work.Go(func() {
		for move && running.Err() == nil {
			err := storetest.Churn(running, s, 1<<20, func() {
				l.mu.Lock()
				defer l.mu.Unlock()
				l.steps++
			})
			if errors.Is(err, store.ErrCorrupt) {
				t.Error(err)
				return
			}
			time.Sleep(20 * time.Millisecond)
		}
	})
	l.stop = func() {
		cancel()
		work.Wait()
	}
	t.Cleanup(l.stop)
	return l
}

// progresses waits for more acknowledged writes, and for that many steps of a move.
func (l *load) progresses(t *testing.T, steps int) {
	t.Helper()
	counts := func() (writes, steps int) {
		l.mu.Lock()
		defer l.mu.Unlock()
		return l.writes, l.steps
	}
	writesBefore, stepsBefore := counts()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(time.Millisecond) {
		if w, s := counts(); w >= writesBefore+20 && s >= stepsBefore+steps {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("only %d writes and %d steps in a minute", w-writesBefore, s-stepsBefore)
		}
	}
}

// sound finishes any move, and checks the store before and after.
func sound(t *testing.T, s *store.Store, acknowledged [storetest.Writers]int) {
	t.Helper()
	is(t, s.Sync(ctx), nil) // or a write that was cancelled could take effect in the middle of the check
	is(t, storetest.Check(ctx, s, fixed, acknowledged), nil)
	is(t, errorOf(s.Resume(ctx, nil)), nil)
	is(t, storetest.Check(ctx, s, fixed, acknowledged), nil)
}
