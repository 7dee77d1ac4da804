package main

import (
	"strings"
	"testing"
	"time"

	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

func TestStatusShowsWhatAnOperatorMustActOn(t *testing.T) {
	noon := time.Date(2030, 1, 31, 13, 0, 0, 0, time.FixedZone("east", 3600))
	var p page
	describeStats(&p, store.Stats{
		Location: "/data", Spread: true, Tokens: 8, Snapshots: 2, OldestSnapshot: 90 * time.Second,
		Buckets: []rebalance.Bucket{
			{ID: 0, Location: "/data/a", Labels: 4, Bytes: 1000, DiskBytes: 3000, DiskFree: 5e9},
			{ID: 1, Location: "etcd://db:2379/b", Labels: 4, Bytes: 2000, DiskBytes: -1, DiskFree: -1},
		},
		Policy: &rebalance.PolicyStatus{
			Policy: rebalance.Policy{MaxBucketBytes: 1e6}, State: rebalance.PolicyFailing, Reason: "no room", Until: noon,
			Moves: 1, Last: "spread", Failures: 3, Oversized: "\"a\x1b\" (9 bytes)",
		},
		Archive: &store.ArchiveStats{Location: "/archive", Shipped: noon, Lag: 2 * time.Second, Backlog: 4000, Gaps: 1, Error: "disk full"},
	})
	got := strings.Join(strings.Fields(p.String()), " ")
	for _, want := range []string{
		"1.0 kB 3.0 kB 5.0 GB", "2.0 kB - -", "2 open snapshots, the oldest for 1m30s",
		"policy: buckets under 1.0 MB; failing until 2030-01-31T12:00:00Z: no room", "1 move, the last: spread", "failed 3 times", `"a\x1b" (9 bytes)`,
		"archive: /archive, shipped up to 2030-01-31T12:00:00Z", "behind by 2s, with 4.0 kB to ship", "1 gap", "trouble: disk full",
	} {
		if !strings.Contains(got, want) {
			t.Errorf("status lacks %q:\n%s", want, &p)
		}
	}
}
