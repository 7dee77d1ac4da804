package adminclient_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/adminclient"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/storetest"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/admin"
)

// A crawl is a move so slow that it ends only when a test ends it.
type crawl struct {
	store  *store.Store
	client adminclient.Client
	ended  chan struct{} // of the service's own call
}

func startCrawl(t *testing.T, move rebalance.Move, byService bool) crawl {
	t.Helper()
	s := assert.Must(store.Open(ctx, t.TempDir(), &store.Options{Buckets: 3, Window: 2, Tokens: 12, Relaxed: true}))(t)
	t.Cleanup(func() { assert.Is(t, s.Close(), nil) })
	assert.Is(t, storetest.Fill(ctx, s, 500), nil)
	c := crawl{s, serve(t, s, admin.Options{Token: token}), make(chan struct{})}
	if move.Kind == rebalance.Balance {
		assert.Must(s.Spread(ctx, nil))(t)
		for i := 0; assert.Must(s.Plan(ctx, move, nil))(t).Keys < 2; i++ { // until it is skewed
			assert.Is(t, s.Put(ctx, []byte{'h', byte(i)}, make([]byte, 5000)), nil)
		}
	}
	if !byService {
		assert.Must(c.client.Start(ctx, move, &rebalance.Options{Rate: 1}))(t)
		close(c.ended)
		return c
	}
	begun := make(chan struct{})
	begin := sync.OnceFunc(func() { close(begun) })
	go func() {
		_, _ = s.Rebalance(ctx, move, &rebalance.Options{Rate: 1, Progress: func(rebalance.Progress) { begin() }}) // Wait tells
		close(c.ended)
	}()
	<-begun
	return c
}

// wait calls end at its first look, so that all of end falls between two looks.
func (c crawl) wait(ctx context.Context, end func()) error {
	once := sync.OnceFunc(end)
	return c.client.Wait(ctx, func(rebalance.Progress) { once() })
}

func TestWaitSaysHowAMoveHasEnded(t *testing.T) {
	unlimited := &rebalance.Options{Rate: rebalance.Unlimited}
	finish := func(c crawl) error { c.store.SetMoveRate(0); <-c.ended; return nil }
	stop := func(c crawl) error { return assert.ErrorOf(c.client.Stop(ctx)) }
	abortInService := func(c crawl) error { return assert.ErrorOf(c.store.Abort(ctx, unlimited)) }
	abortAndCompact := func(c crawl) error {
		return errors.Join(assert.ErrorOf(c.client.Rebalance(ctx, rebalance.Move{Kind: rebalance.Abort}, unlimited)),
			assert.ErrorOf(c.client.Start(ctx, rebalance.Move{Kind: rebalance.Compact}, &rebalance.Options{Rate: 1})))
	}
	compactInService := func(c crawl) error { return assert.ErrorOf(c.store.Compact(ctx, nil, nil)) }
	abortCompaction := func(c crawl) error {
		stopped, cancel := context.WithCancel(ctx)
		defer cancel()
		_, _ = c.store.Compact(stopped, nil, &rebalance.Options{Rate: 1, Progress: func(rebalance.Progress) { cancel() }})
		return abortInService(c)
	}
	both := func(first, second func(crawl) error) func(crawl) error {
		return func(c crawl) error { return errors.Join(first(c), second(c)) }
	}
	balance := rebalance.Move{Kind: rebalance.Balance}
	spread, compact := rebalance.Move{Kind: rebalance.Spread}, rebalance.Move{Kind: rebalance.Compact}
	for name, c := range map[string]struct {
		move      rebalance.Move
		byService bool
		end       func(crawl) error
		want      error
	}{
		"an operator's finishes":                 {resize, false, finish, nil},
		"an operator's is stopped":               {resize, false, stop, rebalance.ErrStopped},
		"an operator's is aborted and followed":  {resize, false, abortAndCompact, rebalance.ErrStopped},
		"the service's resize finishes":          {resize, true, finish, nil},
		"the service's spread finishes":          {spread, true, finish, nil},
		"the service's compaction finishes":      {compact, true, finish, nil},
		"the service's is stopped":               {resize, true, stop, adminclient.ErrNotRunning},
		"the service aborts its spread":          {spread, true, abortInService, adminclient.ErrAborted},
		"the service aborts its compaction":      {compact, true, abortInService, adminclient.ErrAborted},
		"the service's is aborted and followed":  {resize, true, abortAndCompact, adminclient.ErrAborted},
		"the service aborts its balance":         {balance, true, abortInService, adminclient.ErrAborted},
		"the service aborts two moves":           {balance, true, both(abortInService, abortCompaction), adminclient.ErrAborted},
		"the service's finishes and is followed": {resize, true, both(finish, compactInService), nil},
		"only the following move is aborted":     {resize, true, both(finish, abortCompaction), nil},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			crawl, looked := startCrawl(t, c.move, c.byService), false
			assert.Is(t, crawl.wait(ctx, func() { looked = true; assert.Is(t, c.end(crawl), nil) }), c.want)
			assert.Equal(t, looked, true)
		})
	}
}

func TestAWaitThatIsCancelledLeavesTheMoveRunning(t *testing.T) {
	c := startCrawl(t, resize, false)
	interrupted, cancel := context.WithCancel(ctx)
	assert.Is(t, c.wait(interrupted, cancel), context.Canceled)
	assert.Equal(t, assert.Must(c.store.Stats(ctx))(t).Move.Running, true)
}

// A slowToBegin store shows a policy that is preparing a move, which then cannot begin.
type slowToBegin struct {
	*store.Store
	looks *atomic.Int32
}

func (s slowToBegin) Stats(ctx context.Context) (store.Stats, error) {
	stats, err := s.Store.Stats(ctx)
	if stats.Policy = (&rebalance.PolicyStatus{State: rebalance.PolicyMoving}); s.looks.Add(1) > 1 {
		stats.Policy = &rebalance.PolicyStatus{State: rebalance.PolicyFailing, Reason: "no room"}
	}
	return stats, err
}

func TestWaitStaysForAMoveThatThePolicyIsPreparing(t *testing.T) {
	t.Parallel()
	s := assert.Must(store.Open(ctx, t.TempDir(), &store.Options{Engine: "memory"}))(t)
	t.Cleanup(func() { assert.Is(t, s.Close(), nil) })
	err := serve(t, slowToBegin{s, new(atomic.Int32)}, admin.Options{Token: token}).Wait(ctx, func(rebalance.Progress) {})
	assert.Equal(t, fmt.Sprint(err), "the policy's move could not begin: no room")
}
