package failover_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/servertest"
	"github.com/ringshard/ringshard/internal/testutil/storetest"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

func TestAnArchiveGoesOnAfterAFailoverAndRebuildsOnAServer(t *testing.T) {
	t.Parallel()
	postgres, archive, disk := servertest.StartPostgres(t), t.TempDir(), t.TempDir()
	location := postgres.URL("store=archived")
	s := open(t, location, &store.Options{Buckets: 2, Tokens: 64, Archive: archive, Lease: 2 * time.Second})
	is(t, errors.Join(storetest.Fill(ctx, s, fixed), s.Close()), nil)
	owner := storetest.StartOwner(t, location)
	owner.Await(t, storetest.Busy)
	acknowledged := owner.Kill().Acknowledged

	s = open(t, location, &store.Options{Standby: true, Partial: true})
	is(t, errorOf(s.Resume(ctx, nil)), nil)
	is(t, errorOf(s.Rebuild(ctx, []int{0}, &rebalance.Options{Locations: []string{disk}})), nil)
	is(t, os.RemoveAll(disk), nil)
	assert.Equal(t, assert.Must(s.Stats(ctx))(t).Buckets[0].Error != "", true)
	is(t, errorOf(s.Rebuild(ctx, nil, &rebalance.Options{Locations: []string{location}})), nil)
	sound(t, s, acknowledged)
	is(t, s.Close(), nil)

	restored := filepath.Join(t.TempDir(), "restored")
	is(t, store.RestoreArchive(ctx, restored, archive, time.Time{}, nil), nil)
	sound(t, open(t, restored, nil), acknowledged)
}
