package failover_test

import (
	"bytes"
	"encoding/json"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/ringshard/ringshard/internal/testutil/servertest"
	"github.com/ringshard/ringshard/internal/testutil/storetest"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

func TestAnEmbeddedStoreMovesToServersAndBack(t *testing.T) {
	t.Parallel()
	first, second, etcd := servertest.StartPostgres(t), servertest.StartPostgres(t), servertest.StartEtcd(t, 1, nil)
	dir, home, servers := t.TempDir(), etcd.URL("grown"), []string{first.URL(""), second.URL("")}
	var shown bytes.Buffer
	options := &store.Options{Locations: servers, Logger: slog.New(slog.NewTextHandler(&shown, nil))}
	s := open(t, dir, &store.Options{Buckets: 2, Tokens: 64, Logger: options.Logger})
	is(t, storetest.Fill(ctx, s, fixed), nil)
	relocate := func(id int) error {
		return errorOf(s.Relocate(ctx, []int{id}, &rebalance.Options{Locations: servers[id : id+1]}))
	}

	long := bytes.Repeat([]byte("k"), 2049)
	is(t, s.Put(ctx, long, nil), nil)
	is(t, errorOf(s.Relocate(ctx, nil, &rebalance.Options{Locations: servers})), store.ErrTooLarge, "keys up to 2048")
	is(t, s.Delete(ctx, long), nil)

	l := startLoad(t, s, false)
	l.progresses(t, 0)
	is(t, relocate(0), nil)
	is(t, s.Put(ctx, long, nil), store.ErrTooLarge)
	l.progresses(t, 0)
	is(t, relocate(1), nil)
	l.stop()
	is(t, store.Rehome(ctx, dir, home, options), store.ErrLocked)
	is(t, s.Close(), nil)
	manifest, err := os.ReadFile(filepath.Join(dir, "MANIFEST"))
	is(t, err, nil)
	shown.Write(manifest)

	for range 2 { // the second call finds it done
		is(t, store.Rehome(ctx, dir, home, options), nil)
	}
	if _, err := store.Open(ctx, dir, options); err == nil || !strings.Contains(err.Error(), "has moved to "+home) {
		t.Fatalf("the old home gave %v", err)
	}
	is(t, os.RemoveAll(dir), nil)
	s = open(t, home, options)
	is(t, errorOf(s.Resize(ctx, 4, nil)), nil)
	sound(t, s, l.acknowledged)
	stats, err := s.Stats(ctx)
	is(t, err, nil)
	for _, b := range stats.Buckets {
		if b.Engine != "postgres" {
			t.Errorf("bucket %d is at %s", b.ID, b.Location)
		}
	}
	is(t, json.NewEncoder(&shown).Encode(stats), nil)
	stored, err := etcd.Client.Get(ctx, "/grown", clientv3.WithPrefix())
	is(t, err, nil)
	for _, record := range stored.Kvs {
		shown.Write(record.Value)
	}
	if text := shown.String(); strings.Contains(text, servertest.Password) || !strings.Contains(text, second.Address) {
		t.Fatalf("the manifests, log and status must name the servers, but no password:\n%s", text)
	}

	is(t, s.Close(), nil)
	is(t, store.Rehome(ctx, home, dir, options), nil)
	s = open(t, dir, options)
	is(t, errorOf(s.Relocate(ctx, nil, &rebalance.Options{Locations: []string{dir}})), nil)
	is(t, s.Close(), nil)
	first.Kill()
	second.Kill()
	sound(t, open(t, dir, nil), l.acknowledged)
}

func TestRehomeRefusesBucketsThatAStandbyCouldNotReach(t *testing.T) {
	t.Parallel()
	dir, etcd := t.TempDir(), servertest.StartEtcd(t, 1, nil)
	is(t, filled(t, dir).Close(), nil)
	if err := store.Rehome(ctx, dir, etcd.URL("a"), nil); err == nil || !strings.Contains(err.Error(), "relocate it to a server first") {
		t.Fatalf("got %v", err)
	}
	sound(t, open(t, dir, nil), [storetest.Writers]int{})
}
