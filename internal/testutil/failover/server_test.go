package failover_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/internal/testutil/servertest"
	"github.com/ringshard/ringshard/store"
)

func TestKillingTheEtcdLeaderLosesNothing(t *testing.T) {
	t.Parallel()
	cluster := servertest.StartEtcd(t, 3, nil, "--auto-compaction-retention", "1s")
	s := filled(t, cluster.URL("store"))
	l := startLoad(t, s, true)
	for range 2 {
		leader := cluster.Leader(t)
		l.progresses(t, 3)
		leader.Kill()
		l.progresses(t, 3)
		is(t, leader.Start(), nil)
	}
	l.stop()
	_ = s.Close() // it fails if the lease is being renewed, and the journal then has the writes
	sound(t, open(t, cluster.URL("store"), &store.Options{Standby: true}), l.acknowledged)
}

func TestCrashingPostgreSQLLosesNothing(t *testing.T) {
	t.Parallel()
	first, second := servertest.StartPostgres(t), servertest.StartPostgres(t)
	buckets := []string{first.URL(""), second.URL("")}
	s := filled(t, first.URL(""), buckets...)
	l := startLoad(t, s, true)
	for _, server := range []*servertest.Postgres{first, second, first} {
		l.progresses(t, 5)
		server.Kill()
		is(t, server.Start(), nil)
	}
	l.progresses(t, 5)
	l.stop()
	_ = s.Close() // likewise
	sound(t, open(t, first.URL(""), &store.Options{Standby: true, Locations: buckets}), l.acknowledged)
}

// The proxy drops answers after the server has acted, so each outcome is unknown.
func TestLostAnswersLoseNothing(t *testing.T) {
	t.Parallel()
	postgres, etcd := servertest.StartPostgres(t), servertest.StartEtcd(t, 1, nil)
	for address, location := range map[string]string{postgres.Address: postgres.URL("store=a"), etcd.Hosts(): etcd.URL("a")} {
		proxy := servertest.StartProxy(t, address)
		s := filled(t, strings.Replace(location, address, proxy.Address, 1))
		l := startLoad(t, s, true)
		for range effort.Pick(10, 10, 100) {
			proxy.Lose.Store(2)
			l.progresses(t, 1)
		}
		proxy.Lose.Store(0)
		l.stop()
		sound(t, s, l.acknowledged)
		is(t, s.Close(), nil)
	}
}

func TestABucketThatIsDownFailsOnlyItsOwnReads(t *testing.T) {
	t.Parallel()
	server, dir := servertest.StartPostgres(t), t.TempDir()
	s := open(t, dir, &store.Options{Buckets: 2, Locations: []string{dir, server.URL("timeout=1s")}, Memory: 256 << 10})
	key := func(i int) []byte { return fmt.Append(nil, i) }
	for i := range 6 {
		is(t, s.Put(ctx, key(i), nil), nil)
	}
	is(t, s.Checkpoint(ctx), nil)
	stats, err := s.Stats(ctx)
	is(t, err, nil)
	server.Kill()

	var failed int64
	for i := range 6 {
		if _, err := s.Get(ctx, key(i)); err != nil {
			is(t, err, store.ErrUnavailable, "bucket 1", server.Address)
			failed++
		}
	}
	if failed != stats.Buckets[1].Keys || failed == 0 || failed == 6 {
		t.Fatalf("%d reads failed, and the bucket has %d keys", failed, stats.Buckets[1].Keys)
	}

	// Writes go to the journal until the pending tables are full.
	written := 0
	for ; err == nil; written++ {
		err = s.Put(ctx, key(written), make([]byte, 1000))
	}
	is(t, err, store.ErrUnavailable, "bucket 1", "safe in the journal")
	is(t, server.Start(), nil)
	for deadline := time.Now().Add(time.Minute); s.Checkpoint(ctx) != nil && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
	}
	if report, err := s.Verify(ctx); err != nil || written < 50 || report.Keys != int64(written-1) {
		t.Fatalf("%d keys after %d writes: %v", report.Keys, written-1, err)
	}
}
