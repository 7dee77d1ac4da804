package failover_test

import (
	"os"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/servertest"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

func TestNoStoreStartsEmptyBesideItsBucketsOnAServer(t *testing.T) {
	t.Parallel()
	for _, url := range []string{servertest.StartEtcd(t, 1, nil).URL("store"), servertest.StartPostgres(t).URL("")} {
		dir, o := t.TempDir(), &store.Options{Buckets: 1, Locations: []string{url}}
		is(t, open(t, dir, o).Close(), nil)
		is(t, open(t, t.TempDir(), o).Close(), nil) // two stores may share the server
		is(t, os.Rename(dir, dir+".away"), nil)
		assert.Says(t, errorOf(store.Open(ctx, dir, o)), "belongs to a store that was here")
		is(t, os.Rename(dir+".away", dir), nil)

		s := open(t, dir, o)
		is(t, errorOf(s.Relocate(ctx, nil, &rebalance.Options{Locations: []string{dir}})), nil)
		is(t, s.Close(), nil)
		is(t, os.RemoveAll(dir), nil)
		open(t, dir, o)
	}
}
