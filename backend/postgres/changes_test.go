package postgres_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/servertest"
	"github.com/ringshard/ringshard/store"
)

// An admin changes a server under the tables that are in use.
type admin struct {
	*testing.T
	server *servertest.Postgres
	driver backend.Server
}

var key = []byte("k")

func (a admin) exec(sql string) {
	a.Helper()
	assert.Is(a, a.server.Exec(a.Context(), sql), nil)
}

func (a admin) count(sql string) (n int) {
	a.Helper()
	conn := a.server.Session(a, "SELECT")
	assert.Is(a, conn.QueryRow(a.Context(), sql).Scan(&n), nil)
	assert.Is(a, conn.Close(a.Context()), nil)
	return n
}

// await waits until a count is no longer zero.
func (a admin) await(sql string) {
	for a.count(sql) == 0 {
		time.Sleep(10 * time.Millisecond)
	}
}

func (a admin) keep(b backend.Backend, err error) backend.Backend {
	a.Helper()
	assert.Is(a, err, nil)
	a.Cleanup(func() { assert.Is(a, b.Close(), nil) })
	return b
}

func (a admin) create(parameters string) backend.Backend {
	a.Helper()
	b := a.keep(a.driver.Create(a.Context(), a.server.URL(parameters), backend.Config{}))
	assert.Is(a, a.put(b), nil)
	return b
}

func (a admin) put(b backend.Backend) error {
	return b.Apply(a.Context(), []backend.Op{{Key: key, Value: key}})
}

func (a admin) get(b backend.Backend) error { return assert.ErrorOf(b.Get(a.Context(), key)) }

func TestAServerChangesUnderItsTables(t *testing.T) {
	t.Parallel()
	server := servertest.StartPostgres(t, "fsync=off", "autovacuum=off")
	driver := assert.Must(backend.Lookup("postgres"))(t).(backend.Server)
	for _, test := range []struct {
		name string
		run  func(admin)
	}{
		{"CommitsStaySynchronousAfterAReload", commitsStaySynchronous},
		{"ACancelledWaitForAReplicaIsNoCommit", cancelledWaitIsNoCommit},
		{"AnUnloggedTableTakesNoCommit", unloggedTableTakesNoCommit},
		{"ALockedTableHoldsUpNoOther", lockedTableHoldsUpNoOther},
		{"ASnapshotLeavesNoChainToWalk", snapshotLeavesNoChain},
		{"TheFirstReleaseAndThisOneFenceEachOther", releasesFenceEachOther},
		{"AnotherSearchPathStartsNoSecondStore", searchPathStartsNoSecondStore},
		{"AReplicaAnswersNoRead", replicaAnswersNoRead}, // last, since the server stays one
	} {
		t.Run(test.name, func(t *testing.T) { test.run(admin{t, server, driver}) })
	}
}

// configure changes a setting for the whole server, until the test ends.
func (a admin) configure(name, value string) {
	set := func(sql, done string) {
		assert.Is(a, a.server.Exec(context.Background(), sql), nil)
		assert.Is(a, a.server.Exec(context.Background(), "SELECT pg_reload_conf()"), nil)
		for a.server.Exec(context.Background(), fmt.Sprintf("SELECT 1 / (current_setting('%s') %s '%s')::int", name, done, value)) != nil {
			time.Sleep(10 * time.Millisecond)
		}
	}
	set(fmt.Sprintf("ALTER SYSTEM SET %s = '%s'", name, value), "=")
	a.Cleanup(func() { set("ALTER SYSTEM RESET "+name, "<>") })
}

func commitsStaySynchronous(a admin) {
	b := a.create("bucket=reload")
	a.exec("ALTER TABLE ringshard_reload ADD CHECK (current_setting('synchronous_commit') = 'on') NOT VALID")
	a.configure("synchronous_commit", "off")
	assert.Is(a, a.put(b), nil)
}

func cancelledWaitIsNoCommit(a admin) {
	b := a.create("bucket=replicated&timeout=2s")
	a.configure("synchronous_standby_names", "absent")
	done := make(chan error, 1)
	for waited := false; !waited; { // the setting takes effect a little after it shows
		go func() { done <- a.put(b) }()
		for len(done) == 0 && !waited {
			waited = a.count("SELECT count(pg_cancel_backend(pid)) FROM pg_stat_activity WHERE wait_event = 'SyncRep'") > 0
		}
		if err := <-done; waited {
			assert.Is(a, err, backend.ErrUnavailable)
		}
	}
}

func unloggedTableTakesNoCommit(a admin) {
	b := a.create("bucket=unlogged")
	a.exec("ALTER TABLE ringshard_unlogged SET UNLOGGED")
	assert.Says(a, a.put(b), "SET LOGGED")
	a.exec("ALTER TABLE ringshard_unlogged SET LOGGED")
	assert.Is(a, a.put(b), nil)
}

func lockedTableHoldsUpNoOther(a admin) {
	const parameters = "pool_max_conns=2&timeout=1h&bucket="
	locked, other, home := a.create(parameters+"locked"), a.create(parameters+"other"), a.create(parameters+"home")
	lease := assert.Must(a.driver.Acquire(a.Context(), a.server.URL(parameters+"home"), time.Minute))(a)
	impatient := a.keep(a.driver.Open(a.Context(), a.server.URL("timeout=1500ms&bucket=locked"), backend.Config{}))
	locker := a.server.Session(a, "BEGIN; LOCK TABLE ringshard_locked")
	var readers sync.WaitGroup
	defer readers.Wait()
	defer func() { assert.Is(a, locker.Close(a.Context()), nil) }()
	for range 16 {
		readers.Go(func() {
			if err := a.get(locked); err != nil {
				a.Error(err)
			}
		})
	}
	a.await("SELECT count(*) FROM pg_locks WHERE NOT granted")
	assert.Is(a, a.get(impatient), backend.ErrUnavailable, "lock")
	ctx, cancel := context.WithTimeout(a.Context(), time.Minute)
	defer cancel()
	assert.Is(a, assert.ErrorOf(other.Get(ctx, key)), nil)
	assert.Is(a, home.Apply(ctx, nil), backend.ErrNotOwner) // it got through, to find the lease's term
	assert.Is(a, lease.Renew(ctx), nil)
	assert.Is(a, lease.Release(ctx), nil)
}

func snapshotLeavesNoChain(a admin) {
	b := a.create("bucket=chain")
	a.server.Session(a, "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT FROM pg_class")
	written := map[string]bool{}
	conn := a.server.Session(a, "SELECT")
	for range 5 {
		assert.Is(a, b.Apply(a.Context(), nil), nil)
		rows := assert.Must(conn.Query(a.Context(), "SELECT md5(key) FROM ringshard_chain WHERE xmin = (SELECT xmin FROM ringshard_chain ORDER BY age(xmin) LIMIT 1)"))(a)
		for _, key := range assert.Must(pgx.CollectRows(rows, pgx.RowTo[string]))(a) {
			assert.Equal(a, written[key], false)
			written[key] = true
		}
	}
	assert.Equal(a, len(written), 5)
}

func releasesFenceEachOther(a admin) {
	a.exec(`CREATE TABLE ringshard_old (key bytea PRIMARY KEY, value bytea NOT NULL, term bigint, version bigint, leased_until timestamptz);
		INSERT INTO ringshard_old VALUES ('', '', 3, 70), ('k', 'k', NULL, NULL)`)
	oldCommit := func(term, version int) int {
		return a.count(fmt.Sprintf("WITH gate AS (UPDATE ringshard_old SET term = %d, version = version + 1 WHERE key = '' AND version = %d RETURNING 1) SELECT count(*) FROM gate", term, version))
	}
	b := a.keep(a.driver.Open(a.Context(), a.server.URL("bucket=old"), backend.Config{}))
	assert.Is(a, a.get(b), nil)
	assert.Equal(a, oldCommit(3, 70), 1)
	assert.Is(a, b.(backend.Fencer).Fence(a.Context(), 4), nil)
	assert.Equal(a, oldCommit(3, 71), 0)
	assert.Is(a, a.put(b), nil)
	assert.Equal(a, oldCommit(5, a.count("SELECT version FROM ringshard_old WHERE key = ''")), 1)
	assert.Is(a, a.put(b), backend.ErrNotOwner)
}

func searchPathStartsNoSecondStore(a admin) {
	folder, buckets := a.TempDir(), &store.Options{Buckets: 2, Locations: []string{a.server.URL("store=far")}}
	assert.Is(a, assert.Must(store.Open(a.Context(), folder, buckets))(a).Close(), nil)
	assert.Is(a, use(a.T, a.server.URL("store=path")), nil)
	a.exec("CREATE SCHEMA app; ALTER ROLE ringshard SET search_path = app")
	defer a.exec("ALTER ROLE ringshard RESET search_path")

	assert.Says(a, use(a.T, a.server.URL("store=path")), `schema "public"`, "search_path")
	assert.Is(a, use(a.T, a.server.URL("store=path&search_path=public")), nil)
	assert.Is(a, assert.Must(store.Open(a.Context(), folder, buckets))(a).Close(), nil)
	const tables = "SELECT count(*) FROM pg_tables WHERE schemaname = 'app'"
	assert.Equal(a, a.count(tables), 0)
	assert.Is(a, use(a.T, a.server.URL("store=path&search_path=app")), nil)
	assert.Equal(a, a.count(tables), 3)
}

func replicaAnswersNoRead(a admin) {
	b := a.create("bucket=replica&timeout=1500ms")
	a.server.Demote(a)
	err := a.get(b)
	assert.Is(a, err, backend.ErrUnavailable, "replica")
	assert.Equal(a, strings.Contains(err.Error(), servertest.Password), false)
}
