package postgres

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/remote"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

var pools remote.Shared[pool]

type pool struct{ *pgxpool.Pool }

func (p pool) Close() error {
	p.Pool.Close()
	return nil
}

// A commit must be durable whatever the server's default is. Every query is meant
// for the primary key, which a planner without statistics would pass over.
const sessionSQL = `
	SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
	SET default_transaction_isolation = 'read committed';
	SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off`

// A connection is a table's share of its server's pool.
type connection struct {
	address
	pool    pool
	release func() error
}

func connect(location string) (*connection, error) {
	a, err := parse(location)
	if err != nil {
		return nil, err
	}
	c := &connection{address: a}
	c.pool, c.release, err = pools.Take(a.server.String(), func() (pool, error) { return newPool(a.server) })
	return c, err
}

func newPool(server *url.URL) (pool, error) {
	config, err := pgxpool.ParseConfig(server.String())
	if err != nil { // it quotes the URL, so ask again without the passwords
		if _, err = pgxpool.ParseConfig(locator.Redact(server.String())); err == nil {
			err = errors.New("the URL's password or sslpassword cannot be used")
		}
		return pool{}, err
	}
	if !server.Query().Has("pool_max_conns") {
		config.MaxConns = max(config.MaxConns, 16)
	}
	config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, sessionSQL)
		return err
	}
	p, err := pgxpool.NewWithConfig(context.Background(), config)
	return pool{p}, err
}

func (c *connection) exec(ctx context.Context, sql string) error {
	return c.caller.Do(ctx, func(ctx context.Context) error {
		_, err := c.pool.Exec(ctx, sql)
		return err
	})
}

// errNoTable is damage once a table has been opened, and backend.ErrNotExist before.
var errNoTable = fmt.Errorf("%w: its table is gone", backend.ErrCorrupt)

// classify goes by the SQLSTATE codes in appendix A of PostgreSQL's manual.
func classify(err error) (passing bool, wrapped error) {
	var refusal *pgconn.PgError
	var untrusted *tls.CertificateVerificationError
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		return false, fmt.Errorf("%w: its table has lost its control row", backend.ErrCorrupt)
	case !errors.As(err, &refusal):
		return !errors.As(err, &untrusted), err
	}
	switch code := refusal.Code; code {
	case "42P01":
		return false, errNoTable
	case "42P07", "42710", "23505": // the last two when two creations race
		return false, backend.ErrExist
	case "42703", "42809":
		return false, fmt.Errorf("%w: a table of its name is something else: %w", backend.ErrCorrupt, err)
	case "53100":
		return false, fmt.Errorf("%w: %w", backend.ErrNoSpace, err)
	case "XX001", "XX002":
		return false, fmt.Errorf("%w: %w", backend.ErrCorrupt, err)
	default: // connections, rollbacks, resources, shutdowns and lock timeouts
		return code == "55P03" || len(code) == 5 && strings.Contains("08 40 53 57", code[:2]), err
	}
}
