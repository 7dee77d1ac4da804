package failover_test

import (
	"context"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/servertest"
	"github.com/ringshard/ringshard/store"
)

// An anyServer is a server of either engine.
type anyServer struct {
	*servertest.Process
	// url returns the location of a store. It ends in a parameter, so more can follow.
	url func(name string) string
	// tls is the parameter that insists on TLS, which the server lacks.
	tls string
}

// via returns the location of a store, as reached through some proxies.
func (s anyServer) via(name string, proxies ...*servertest.Proxy) string {
	var hosts []string
	for _, proxy := range proxies {
		hosts = append(hosts, proxy.Address)
	}
	return strings.Replace(s.url(name), s.Address, strings.Join(hosts, ","), 1)
}

var key = []byte("k")

func TestAServerIsNotAlwaysWhatItWas(t *testing.T) {
	t.Parallel()
	for engine, start := range map[string]func(*testing.T) anyServer{
		"postgres": func(t *testing.T) anyServer {
			p := servertest.StartPostgres(t, "fsync=off")
			return anyServer{&p.Process, func(name string) string { return p.URL("store=" + name) }, "sslmode=require"}
		},
		"etcd": func(t *testing.T) anyServer {
			e := servertest.StartEtcd(t, 1, nil)
			return anyServer{e.Members[0], func(name string) string { return e.URL(name + "?max-txn-ops=128") }, "tls=true"}
		},
	} {
		t.Run(engine, func(t *testing.T) {
			t.Parallel()
			server := start(t)
			t.Run("AHungHostIsLeftForTheNext", func(t *testing.T) { hungHostIsLeft(t, server) })
			t.Run("AURLAtOpeningIsHonoured", func(t *testing.T) { urlIsHonoured(t, server) })
			t.Run("AStandbySaysWhyItWaits", func(t *testing.T) { standbySaysWhy(t, server) })
			t.Run("NoReadComesFromThePast", func(t *testing.T) { noReadFromThePast(t, server) })
		})
	}
}

// withKey returns a store that has one key in its one bucket.
func withKey(t *testing.T, home string, buckets ...string) *store.Store {
	t.Helper()
	s := open(t, home, &store.Options{Buckets: 1, Locations: buckets})
	is(t, s.Put(ctx, key, key), nil)
	is(t, s.Checkpoint(ctx), nil)
	return s
}

func hungHostIsLeft(t *testing.T, server anyServer) {
	first, second := servertest.StartProxy(t, server.Address), servertest.StartProxy(t, server.Address)
	s := withKey(t, server.via("hung", first, second))
	first.Hung.Store(true)
	// Even callers that give up long before the URL's timeout get the store off that host.
	for tries := 0; ; tries++ {
		soon, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
		_, err := s.Get(soon, key)
		if cancel(); err == nil || tries == 80 {
			is(t, err, nil)
			break
		}
	}
	is(t, s.Put(ctx, key, nil), nil)
	is(t, s.Close(), nil)
	is(t, errorOf(open(t, server.via("hung", first, second)+"&timeout=4s", nil).Verify(ctx)), nil)
}

func urlIsHonoured(t *testing.T, server anyServer) {
	old, folder := servertest.StartProxy(t, server.Address), t.TempDir()
	stored := server.via("moved", old)
	is(t, withKey(t, folder, stored).Close(), nil)
	read := func(o store.Options) error {
		s, err := store.Open(ctx, folder, &o)
		if err != nil {
			return err
		}
		defer func() { is(t, s.Close(), nil) }()
		return errorOf(s.Get(ctx, key))
	}
	strict := "&timeout=500ms&" + server.tls
	is(t, read(store.Options{Locations: []string{stored}, Servers: []string{stored + strict}}), store.ErrUnavailable)
	is(t, read(store.Options{Servers: []string{server.url("moved") + strict}}), store.ErrUnavailable)
	is(t, read(store.Options{Locations: []string{server.url("future")}, Servers: []string{stored}}), nil)

	old.Hung.Store(true)
	moved := []string{server.url("moved")}
	is(t, read(store.Options{Servers: moved}), nil)
	is(t, read(store.Options{Servers: moved, Locations: []string{stored + "&timeout=300ms"}}), nil)
	is(t, errorOf(store.Salvage(ctx, folder, t.TempDir(), &store.Options{Servers: moved})), nil)
	s := open(t, folder, &store.Options{Servers: moved})
	is(t, errorOf(s.Resize(ctx, 2, nil)), nil)
	is(t, errorOf(s.Verify(ctx)), nil)
}

// lines passes on what is logged.
type lines chan string

func (l lines) Write(line []byte) (int, error) {
	l <- string(line)
	return len(line), nil
}

func (l lines) await(t *testing.T, text string) {
	t.Helper()
	select {
	case line := <-l:
		if !strings.Contains(line, text) || strings.Contains(line, servertest.Password) {
			t.Fatalf("logged %q, want %q", line, text)
		}
	case <-time.After(time.Minute):
		t.Fatalf("%q was not logged", text)
	}
}

// standBy opens a store in the background.
func standBy(ctx context.Context, home string, servers ...string) (log lines, result chan error) {
	log, result = make(lines, 16), make(chan error, 1)
	go func() {
		s, err := store.Open(ctx, home, &store.Options{Standby: true, Servers: servers, Logger: slog.New(slog.NewTextHandler(log, nil))})
		if err == nil {
			err = s.Close()
		}
		result <- err
	}()
	return log, result
}

func standbySaysWhy(t *testing.T, server anyServer) {
	forBucket, forStandby := servertest.StartProxy(t, server.Address), servertest.StartProxy(t, server.Address)
	bucket := server.via("far", forBucket) + "&timeout=1s"
	owner := withKey(t, server.url("owned"), bucket)

	waiting, giveUp := context.WithCancel(ctx)
	defer giveUp()
	log, result := standBy(waiting, server.via("owned", forStandby))
	log.await(t, "another owner")
	logins := forStandby.Connections.Load()
	for range 6 { // more than one poll has this many answers
		for before := forStandby.Answered.Load(); forStandby.Answered.Load() == before; {
			time.Sleep(time.Millisecond)
		}
	}
	assert.Equal(t, forStandby.Connections.Load(), logins)
	giveUp()
	err := <-result
	is(t, err, context.Canceled)
	is(t, err, store.ErrLocked)

	is(t, owner.Close(), nil)
	forBucket.Hung.Store(true)
	log, result = standBy(t.Context(), server.url("owned"), bucket)
	log.await(t, "bucket 0")
	forBucket.Hung.Store(false)
	is(t, <-result, nil)
}

func noReadFromThePast(t *testing.T, server anyServer) {
	driver := assert.Must(locator.Server(server.url("past")))(t)
	location := assert.Must(driver.Locate(server.url("past"), "b"))(t)
	b := assert.Must(driver.Create(ctx, location, backend.Config{}))(t)
	defer func() { is(t, b.Close(), nil) }()
	is(t, b.Apply(ctx, []backend.Op{{Key: key, Value: []byte("old")}}), nil)
	owner := open(t, server.url("past"), &store.Options{Buckets: 1, Lease: time.Hour})

	rewind := server.Copy(t)
	is(t, b.Apply(ctx, []backend.Op{{Key: key, Value: []byte("new")}}), nil)
	lease := assert.Must(driver.Acquire(ctx, location, time.Hour))(t)
	defer func() { is(t, lease.Release(ctx), nil) }()
	is(t, owner.Put(ctx, key, key), nil)
	log, standby := standBy(t.Context(), server.url("past"))
	log.await(t, "another owner")
	rewind()

	visit := func(_, _ []byte) bool { t.Error("a scan gave an old record"); return true }
	for _, err := range []error{
		errorOf(b.Get(ctx, key)),
		errorOf(b.Get(ctx, []byte("absent"))),
		b.(backend.MultiGetter).GetMany(ctx, [][]byte{key}, func(int, []byte) { visit(nil, nil) }),
		b.Scan(ctx, backend.Range{}, visit),
		b.Scan(ctx, backend.Range{Reverse: true}, visit),
		b.Apply(ctx, nil),
		lease.Renew(ctx),
		owner.Put(ctx, key, nil),
		<-standby,
	} {
		is(t, err, store.ErrCorrupt, "lost commits")
	}
}
