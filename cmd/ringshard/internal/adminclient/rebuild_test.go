package adminclient_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/ringshard/ringshard/internal/admin/adminwire"
	"github.com/ringshard/ringshard/internal/admin/dataview"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/storetest"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/admin"
)

func TestALostDiskIsRebuiltWhileItsServiceRuns(t *testing.T) {
	root := t.TempDir()
	at := func(name string) string { return filepath.Join(root, name) }
	options := &store.Options{Buckets: 2, Tokens: 16, Locations: []string{at("disk1"), at("disk2")}, Archive: at("archive"), Partial: true}
	s := assert.Must(store.Open(ctx, at("home"), options))(t)
	assert.Is(t, storetest.Fill(ctx, s, 500), nil)
	digest := assert.Must(s.Stats(ctx))(t).Digest
	assert.Is(t, errors.Join(s.Close(), os.RemoveAll(at("disk2"))), nil)

	s = assert.Must(store.Open(ctx, at("home"), options))(t)
	t.Cleanup(func() { assert.Is(t, s.Close(), nil) })
	c := serve(t, s, admin.Options{Token: token, Locations: []string{at("disk3")}, Data: true})
	view := assert.Must(c.Data(ctx))(t)
	export := func() error {
		return assert.ErrorOf(view.Scan(ctx, dataview.Query{Snapshot: true}, func(store.Item) error { return nil }))
	}
	assert.Is(t, export(), store.ErrUnavailable)

	rebuild := rebalance.Move{Kind: rebalance.Rebuild}
	assert.Is(t, assert.ErrorOf(c.Start(ctx, rebuild, &rebalance.Options{Locations: []string{at("other")}})), adminwire.ErrForbidden)
	assert.Must(c.Start(ctx, rebuild, &rebalance.Options{Locations: []string{at("disk3")}, Rate: 1}))(t)
	assert.Is(t, c.Wait(ctx, func(rebalance.Progress) { assert.Must(c.Stop(ctx))(t) }), rebalance.ErrStopped)
	assert.Is(t, c.Wait(ctx, func(rebalance.Progress) {}), rebalance.ErrStopped) // also for one who comes late
	assert.Must(c.Rebalance(ctx, rebuild, &rebalance.Options{Locations: []string{at("disk3")}}))(t)
	assert.Is(t, export(), nil)
	assert.Equal(t, assert.Must(c.Verify(ctx))(t).Digest, digest)
}

func TestWaitFollowsThePolicysMove(t *testing.T) {
	policy := &rebalance.Policy{MaxBucketBytes: 4000, Rate: 1}
	s := assert.Must(store.Open(ctx, t.TempDir(), &store.Options{Buckets: 1, Tokens: 16, Policy: policy}))(t)
	t.Cleanup(func() { assert.Is(t, s.Close(), nil) })
	assert.Is(t, errors.Join(storetest.Fill(ctx, s, 500), s.Checkpoint(ctx)), nil)
	c := serve(t, s, admin.Options{Token: token})
	var seen rebalance.Kind
	for seen == "" { // until the policy has begun
		assert.Is(t, c.Wait(t.Context(), func(p rebalance.Progress) {
			seen = p.Move.Kind
			s.SetMoveRate(0)
		}), nil)
	}
	assert.Equal(t, seen, rebalance.Resize)
	assert.Equal(t, len(assert.Must(s.Stats(ctx))(t).Buckets) > 1, true)
}
