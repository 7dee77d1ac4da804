package postgres

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"slices"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/ringshard/ringshard/backend/internal/remote"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

var servers remote.Shared[*server]

// A server is the connections that one URL leads to, which are made as they are needed.
// Homes and leases have pools of their own, so that neither waits behind the buckets' reads.
type server struct {
	buckets, homes, leases *pgxpool.Pool
	hosts                  *remote.Rotation
}

func (s *server) pools() []*pgxpool.Pool { return []*pgxpool.Pool{s.buckets, s.homes, s.leases} }

func (s *server) Close() error {
	for _, pool := range s.pools() {
		if pool != nil {
			pool.Close()
		}
	}
	return nil
}

// A value that a session has set does not follow a reload of the server's configuration.
//
// A commit waits for the disk and for any synchronous replica, unless the URL itself
// asks for the disk alone. A policy must not hide rows in silence. Every query is
// meant for the primary key, which a planner without statistics would pass over.
const sessionSQL = `
	SELECT set_config(name, CASE WHEN setting = 'remote_apply' OR (source = 'client' AND setting <> 'off') THEN setting ELSE 'on' END, false)
	FROM pg_catalog.pg_settings WHERE name = 'synchronous_commit';
	SET default_transaction_isolation = 'read committed'; SET row_security = off;
	SET enable_indexscan = on; SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off;`

// A call that finds its bucket locked soon hands its connection back. A lease
// and a journal take turns at one row, and must keep their place in that queue.
const (
	bucketSessionSQL = sessionSQL + "SET lock_timeout = '250ms'"
	homeSessionSQL   = sessionSQL + "SET lock_timeout = 0"
)

func newServer(a address) (*server, error) {
	config, err := parseConfig(a.url)
	if err != nil {
		return nil, err
	}
	s := &server{}
	var turn atomic.Int64
	s.hosts = remote.NewRotation(a.caller.Timeout, func(next int) {
		turn.Store(int64(next))
		for _, pool := range s.pools() {
			pool.Reset()
		}
	})
	config.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) error {
		rotateHosts(&c.Config, int(turn.Load()))
		return nil
	}
	// A broken connection resets the pools and its call is repeated, so a ping would add nothing.
	config.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	config.ConnConfig.ConnectTimeout = cmp.Or(config.ConnConfig.ConnectTimeout, a.caller.ConnectTimeout())
	config.ConnConfig.ValidateConnect = refuseReplicas(config.ConnConfig.ValidateConnect)
	config.ConnConfig.OnNotice = noteCancelledWait

	open := func(session string) (*pgxpool.Pool, error) {
		own := config.Copy()
		own.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
			ctx, cancel := context.WithTimeout(ctx, own.ConnConfig.ConnectTimeout)
			defer cancel()
			_, err := conn.Exec(ctx, session)
			return err
		}
		return pgxpool.NewWithConfig(context.Background(), own)
	}
	var failures [3]error
	s.buckets, failures[0] = open(bucketSessionSQL)
	config.MinConns, config.MinIdleConns, config.MaxConns = 0, 0, min(config.MaxConns, 8)
	s.homes, failures[1] = open(homeSessionSQL)
	s.leases, failures[2] = open(homeSessionSQL)
	if err := cmp.Or(failures[:]...); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func parseConfig(server *url.URL) (*pgxpool.Config, error) {
	config, err := pgxpool.ParseConfig(locator.Format(server))
	if err != nil { // it quotes the URL, so ask again without the passwords
		if _, err = pgxpool.ParseConfig(locator.Redact(locator.Format(server))); err == nil {
			err = errors.New("the URL's password or sslpassword cannot be used")
		}
		return nil, err
	}
	if !server.Query().Has("pool_max_conns") {
		config.MaxConns = max(config.MaxConns, 16)
	}
	return config, nil
}

// rotateHosts makes a login start at the host whose turn it is. A host has several
// entries in a row if it is to be tried both with and without TLS.
func rotateHosts(c *pgconn.Config, turn int) {
	entries := append([]*pgconn.FallbackConfig{{Host: c.Host, Port: c.Port, TLSConfig: c.TLSConfig}}, c.Fallbacks...)
	var starts []int
	for i, entry := range entries {
		if i == 0 || entry.Host != entries[i-1].Host || entry.Port != entries[i-1].Port {
			starts = append(starts, i)
		}
	}
	first := starts[turn%len(starts)]
	entries = slices.Concat(entries[first:], entries[:first])
	c.Host, c.Port, c.TLSConfig, c.Fallbacks = entries[0].Host, entries[0].Port, entries[0].TLSConfig, entries[1:]
}

// refuseReplicas adds to what the URL's target_session_attrs asks of a host, if anything.
func refuseReplicas(asked pgconn.ValidateConnectFunc) pgconn.ValidateConnectFunc {
	return func(ctx context.Context, conn *pgconn.PgConn) error {
		err := pgconn.ValidateConnectTargetSessionAttrsPrimary(ctx, conn)
		if errors.Is(err, pgconn.ErrStandbyConnection) {
			return errReplica
		}
		if err != nil || asked == nil {
			return err
		}
		return asked(ctx, conn)
	}
}

// replicaWaitCancelled is the routine that warns, and then reports success, when a
// commit's wait for its synchronous replica is cancelled.
const replicaWaitCancelled = "SyncRepWaitForLSN"

func noteCancelledWait(conn *pgconn.PgConn, notice *pgconn.Notice) {
	if notice.Routine == replicaWaitCancelled {
		conn.CustomData()[replicaWaitCancelled] = true
	}
}
