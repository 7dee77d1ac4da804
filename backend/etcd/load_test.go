package etcd_test

import (
	"bufio"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/servertest"
	"github.com/ringshard/ringshard/store"
)

// growth returns by how much a member's counter grows during some work.
func growth(t *testing.T, cluster *servertest.Etcd, metric string, work func()) float64 {
	read := func() float64 {
		request := assert.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+cluster.Hosts()+"/metrics", nil))(t)
		answer, err := http.DefaultClient.Do(request)
		assert.Is(t, err, nil)
		defer func() { _ = answer.Body.Close() }()
		for lines := bufio.NewScanner(answer.Body); lines.Scan(); {
			if value, ok := strings.CutPrefix(lines.Text(), metric+" "); ok {
				return assert.Must(strconv.ParseFloat(value, 64))(t)
			}
		}
		t.Fatalf("etcd has no metric %s", metric)
		return 0
	}
	before := read()
	work()
	return read() - before
}

func TestTheLoadOnTheClusterFitsTheJob(t *testing.T) {
	t.Parallel()
	ctx, cluster := t.Context(), servertest.StartEtcd(t, 1, nil)
	t.Run("LimitsAreProbedOnceForAllBuckets", func(t *testing.T) {
		sent := growth(t, cluster, "etcd_network_client_grpc_received_bytes_total", func() {
			assert.Is(t, assert.Must(store.Open(ctx, cluster.URL("empty"), &store.Options{Buckets: 16}))(t).Close(), nil)
		})
		if sent > 6e6 {
			t.Errorf("an empty store sent %.0f bytes", sent)
		}
	})

	b := assert.Must(assert.Must(backend.Lookup("etcd"))(t).Create(ctx, cluster.URL("raw?bucket=b"), backend.Config{}))(t)
	defer func() { assert.Is(t, b.Close(), nil) }()
	t.Run("AReversePageLoadsOnlyItself", func(t *testing.T) {
		const n, size = 1000, 10_000
		for i := 0; i < n; {
			var ops []backend.Op
			for ; len(ops) < 100; i++ {
				ops = append(ops, backend.Op{Key: fmt.Appendf(nil, "%04d", i), Value: make([]byte, size)})
			}
			assert.Is(t, b.Apply(ctx, ops), nil)
		}
		scanBackTo := func(last int) {
			next := n
			assert.Is(t, b.Scan(ctx, backend.Range{Reverse: true}, func(key, _ []byte) bool {
				next--
				assert.Equal(t, string(key), fmt.Sprintf("%04d", next))
				return next > last
			}), nil)
			assert.Equal(t, next, last)
		}
		scanBackTo(0)
		allocated := func() float64 {
			return growth(t, cluster, "go_memstats_alloc_bytes_total", func() { scanBackTo(n - 5) })
		}
		if least := min(allocated(), allocated(), allocated()); least > n*size {
			t.Errorf("the last keys cost etcd %.0f bytes", least)
		}
	})
	t.Run("TheLargestValueHasRoomForMore", func(t *testing.T) {
		limits := b.Limits()
		assert.Equal(t, limits.Value>>10, 1024)
		key := []byte(strings.Repeat("k", limits.Key))
		assert.Is(t, b.Apply(ctx, []backend.Op{{Key: key, Value: make([]byte, limits.Value+64)}, {Key: []byte("meta"), Value: make([]byte, limits.Key+512)}}), nil)
	})
}
