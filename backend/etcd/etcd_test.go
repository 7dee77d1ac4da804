package etcd_test

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/ringshard/ringshard/backend/backendtest"
	_ "github.com/ringshard/ringshard/backend/etcd"
	"github.com/ringshard/ringshard/internal/testutil/servertest"
	"github.com/ringshard/ringshard/store"
)

func TestConformance(t *testing.T) {
	t.Parallel()
	cluster := servertest.StartEtcd(t, 1, nil)
	var n atomic.Int64
	backendtest.RunLister(t, "etcd", cluster.URL("listed"))
	backendtest.Run(t, "etcd", func(*testing.T) string { return cluster.URL(fmt.Sprint("test?bucket=b", n.Add(1))) })
}

// use opens a store, fills it with the largest values and many small ones, and verifies it.
func use(t *testing.T, location string, large int) (err error) {
	ctx := t.Context()
	s, err := store.Open(ctx, location, &store.Options{Buckets: 1})
	if err != nil {
		if strings.Contains(err.Error(), servertest.Password) {
			t.Errorf("the password is in the error %q", err)
		}
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	stats, err := s.Stats(ctx)
	if err != nil {
		return err
	}
	var b store.Batch
	for i := range 300 {
		b.Put(fmt.Append(nil, i), nil)
	}
	for i := range large {
		b.Put(bytes.Repeat([]byte{byte(i)}, stats.MaxKeySize), make([]byte, stats.MaxValueSize))
	}
	if err := s.Put(ctx, []byte("k"), make([]byte, stats.MaxValueSize+1)); !errors.Is(err, store.ErrTooLarge) {
		t.Errorf("a value past the limit gave %v", err)
	}
	for range 2 { // the second checkpoint reads what it replaces
		if err := errors.Join(s.Write(ctx, &b), s.Checkpoint(ctx)); err != nil {
			return err
		}
	}
	report, err := s.Verify(ctx)
	if err == nil && report.Keys != int64(300+large) {
		t.Errorf("the store has %d keys", report.Keys)
	}
	return err
}

func expect(t *testing.T, err error, text string) {
	t.Helper()
	if (err == nil) != (text == "") || (err != nil && !strings.Contains(err.Error(), text)) {
		t.Errorf("got error %v, want %q", err, text)
	}
}

func errorOf[T any](_ T, err error) error { return err }

func TestBatchesAndScansFitTheLimits(t *testing.T) {
	t.Parallel()
	expect(t, use(t, servertest.StartEtcd(t, 1, nil).URL("large"), 12), "")
}

func TestLowerLimitsAreFoundBeforeAnyWrite(t *testing.T) {
	t.Parallel()
	cluster := servertest.StartEtcd(t, 1, nil, "--max-txn-ops", "16", "--max-request-bytes", "300000")
	expect(t, use(t, cluster.URL("a"), 2), "max-request-bytes")
	expect(t, use(t, cluster.URL("a?max-request-bytes=300000"), 2), "max-txn-ops")
	expect(t, use(t, cluster.URL("a?max-request-bytes=300000&max-txn-ops=16"), 2), "")
	expect(t, use(t, cluster.URL("b?max-request-bytes=300000&max-txn-ops=16"), 0), "")
	cluster.Members[0].Restart(t, "--max-request-bytes", "270000")
	expect(t, use(t, cluster.URL("b?max-request-bytes=300000&max-txn-ops=16"), 0), "max-request-bytes")
	expect(t, use(t, cluster.URL("b?max-request-bytes=270000&max-txn-ops=16"), 0), "")
	expect(t, use(t, cluster.URL("a?maxops=16"), 0), "unknown parameter")
	expect(t, use(t, cluster.URL(""), 0), "prefix")
}

func TestAFullQuotaRefusesWritesUntilThereIsRoom(t *testing.T) {
	t.Parallel()
	ctx, cluster := t.Context(), servertest.StartEtcd(t, 1, nil, "--quota-backend-bytes", "6000000")
	s, err := store.Open(ctx, cluster.URL("full"), &store.Options{Buckets: 2})
	if err != nil {
		t.Fatal(err)
	}
	value, last := make([]byte, 100_000), byte(0)
	for err == nil {
		value[0]++
		if err = s.Put(ctx, []byte("k"), value); err == nil {
			last, err = value[0], s.Checkpoint(ctx)
		}
	}
	if !errors.Is(err, store.ErrNoSpace) {
		t.Fatal(err)
	}
	if got, err := s.Get(ctx, []byte("k")); err != nil || got[0] != last {
		t.Fatalf("the last value cannot be read: %v", err)
	}
	now, err := cluster.Client.Get(ctx, "any")
	expect(t, err, "")
	expect(t, errorOf(cluster.Client.Compact(ctx, now.Header.Revision, clientv3.WithCompactPhysical())), "")
	expect(t, errorOf(cluster.Client.Defragment(ctx, cluster.Hosts())), "")
	expect(t, errorOf(cluster.Client.AlarmDisarm(ctx, &clientv3.AlarmMember{})), "")
	expect(t, errors.Join(s.Put(ctx, []byte("after"), nil), errorOf(s.Verify(ctx)), s.Close()), "")
}

func TestTLS(t *testing.T) {
	t.Parallel()
	c, strangers := servertest.NewCertificates(t), servertest.NewCertificates(t)
	cluster := servertest.StartEtcd(t, 1, c)
	expect(t, use(t, cluster.URL(fmt.Sprintf("a?cacert=%s&cert=%[1]s&key=%s", c.Cert, c.Key)), 0), "")
	expect(t, use(t, cluster.URL("a?timeout=2s&cacert="+strangers.Cert), 0), "certificate")
	expect(t, use(t, cluster.URL("a?cacert="+c.Key), 0), "no certificate")
}

func TestCredentials(t *testing.T) {
	ctx, cluster := t.Context(), servertest.StartEtcd(t, 1, nil, "--bcrypt-cost", "4")
	expect(t, errors.Join(
		errorOf(cluster.Client.UserAdd(ctx, "root", servertest.Password)), errorOf(cluster.Client.RoleAdd(ctx, "root")),
		errorOf(cluster.Client.UserGrantRole(ctx, "root", "root")), errorOf(cluster.Client.AuthEnable(ctx))), "")
	expect(t, use(t, cluster.URL("a"), 0), "user name is empty")
	expect(t, use(t, "etcd://root:"+servertest.Password+"-wrong@"+cluster.Hosts()+"/a", 0), "authentication failed")
	expect(t, use(t, "etcd://root:"+servertest.Password+"@"+cluster.Hosts()+"/a", 0), "")
	t.Setenv("ETCDCTL_USER", "root:"+servertest.Password)
	expect(t, use(t, cluster.URL("a"), 0), "")
}
