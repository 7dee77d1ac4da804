package failover_test

import (
	"bytes"
	"errors"
	"iter"
	"strings"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/servertest"
	"github.com/ringshard/ringshard/store"
)

func keysOf(t *testing.T, scan iter.Seq2[store.Entry, error]) string {
	t.Helper()
	var keys []string
	for e, err := range scan {
		is(t, err, nil)
		keys = append(keys, string(e.Key))
	}
	return strings.Join(keys, " ")
}

func TestSnapshotsRangesAndExpiryHoldOnServers(t *testing.T) {
	t.Parallel()
	postgres, etcd := servertest.StartPostgres(t), servertest.StartEtcd(t, 1, nil)
	for location, ordered := range map[string]bool{postgres.URL("store=a"): false, postgres.URL("store=b"): true, etcd.URL("a"): false, etcd.URL("b"): true} {
		s := open(t, location, &store.Options{Buckets: 2, Tokens: 6, Ordered: ordered})
		// The limit that Stats gives holds with a time to live too.
		large := bytes.Repeat([]byte("v"), min(assert.Must(s.Stats(ctx))(t).MaxValueSize, 2<<20))
		var b store.Batch
		for _, key := range []string{"a", "b1", "b2", "b3", "c"} {
			b.Put([]byte(key), nil)
		}
		b.PutTTL([]byte("large"), large, time.Hour)
		is(t, errors.Join(s.Write(ctx, &b), s.Checkpoint(ctx)), nil)
		snapshot, expires := assert.Must(s.Snapshot(ctx))(t), assert.Must(s.GetItem(ctx, []byte("large")))(t).Expires

		b = store.Batch{}
		b.DeleteRange(store.Range{Prefix: []byte("b")})
		b.Put([]byte("b2"), nil)
		b.Put([]byte("d"), nil)
		b.PutTTL([]byte("c"), nil, time.Nanosecond)
		is(t, errors.Join(s.Write(ctx, &b), s.Checkpoint(ctx), errorOf(s.Resize(ctx, 3, nil)), errorOf(s.Compact(ctx, nil, nil))), nil)
		assert.Equal(t, keysOf(t, snapshot.Scan(ctx, store.Range{Order: store.ReverseKeyOrder})), "large c b3 b2 b1 a")
		is(t, s.Close(), nil)

		s = open(t, location, nil)
		assert.Equal(t, keysOf(t, s.Scan(ctx, store.Range{Order: store.KeyOrder})), "a b2 d large")
		assert.Equal(t, assert.Must(s.Verify(ctx))(t).Keys, 4)
		item := assert.Must(s.GetItem(ctx, []byte("large")))(t)
		assert.Equal(t, bytes.Equal(item.Value, large) && item.Expires.Equal(expires), true)
	}
}
