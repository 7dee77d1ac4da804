package postgres

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// A connection is a table's share of one of its server's pools.
type connection struct {
	address
	server  *server
	pool    *pgxpool.Pool
	release func() error
	table   string // quoted, with its schema; findTable sets it

	// While the table is locked, only the call that holds probing goes to the server.
	// The others would take up the connections that the other tables need.
	locked  atomic.Bool
	probing sync.Mutex
}

func connect(location string) (*connection, error) {
	a, err := parse(location)
	if err != nil {
		return nil, err
	}
	c := &connection{address: a}
	key := fmt.Sprint(locator.Format(a.url), " ", a.caller.Timeout)
	if c.server, c.release, err = servers.Take(key, func() (*server, error) { return newServer(a) }); err != nil {
		return nil, err
	}
	if c.pool = c.server.buckets; a.home {
		c.pool = c.server.homes
	}
	return c, nil
}

// call makes a call with its retries.
func (c *connection) call(ctx context.Context, call func(context.Context, *pgx.Conn) error) error {
	return c.caller.Do(ctx, func(ctx context.Context) error { return c.try(ctx, call) })
}

// try makes a call once.
func (c *connection) try(ctx context.Context, call func(context.Context, *pgx.Conn) error) error {
	probe := c.locked.Load()
	if probe {
		if !c.probing.TryLock() {
			return errTableLocked
		}
		defer c.probing.Unlock()
	}
	return c.server.hosts.Try(ctx, func() (hostFailed bool, err error) {
		conn, err := c.pool.Acquire(ctx)
		if err != nil {
			return false, err // a login has tried every host
		}
		defer handBack(conn)
		if !probe && c.locked.Load() {
			return false, errTableLocked
		}
		began := time.Now()
		if err = call(ctx, conn.Conn()); conn.Conn().IsClosed() && time.Since(began) > c.caller.Timeout/8 {
			c.pool.Reset() // whatever silenced this connection, such as a firewall, may have got the idle ones too
		}
		if locked := hasCode(err, lockNotAvailable); locked || probe {
			if c.locked.Store(locked); locked {
				return false, errTableLocked
			}
		}
		return conn.Conn().IsClosed() || hasCode(err, readOnlyTransaction), err
	})
}

// handBack frees a connection's place in its pool at once. The pool would keep the
// place of one that has failed for 15 seconds, while it says goodbye to a silent host.
func handBack(conn *pgxpool.Conn) {
	if conn.Conn().IsClosed() {
		conn.Hijack() // it is closing by itself
	}
	conn.Release()
}

// This lists the schemas that have the table: the one on the search path, and
// others too unless the URL has set the path.
const findSQL = `
	SELECT nspname, pg_table_is_visible(c.oid) FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
	WHERE relname = $1 AND (pg_table_is_visible(c.oid) OR (NOT $2 AND relkind = 'r' AND relpersistence <> 't' AND has_table_privilege(c.oid, 'UPDATE')))
	ORDER BY 2 DESC, 1`

// findTable settles the table's schema, so that a later change of the search path
// changes nothing. It returns [backend.ErrNotExist] if there is no such table.
//
// A bucket's name is unique to its store, so it is followed off the path. A home off
// the path may be this store's or another's, and only the user can say which.
func (c *connection) findTable(ctx context.Context) error {
	type match struct {
		Schema string
		OnPath bool
	}
	var matches []match
	err := c.call(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		rows, err := conn.Query(ctx, findSQL, c.name, setsSearchPath(c.pool.Config().ConnConfig.RuntimeParams))
		if err == nil {
			matches, err = pgx.CollectRows(rows, pgx.RowToStructByPos[match])
		}
		return err
	})
	switch {
	case err != nil:
		return err
	case len(matches) == 0:
		return backend.ErrNotExist
	case !matches[0].OnPath && (c.home || len(matches) > 1):
		return fmt.Errorf("the table %q is in the schema %q, which is not on this role's search path: add search_path=SCHEMA to the URL, to use that schema or another", c.name, matches[0].Schema)
	}
	c.table = pgx.Identifier{matches[0].Schema, c.name}.Sanitize()
	return nil
}

func setsSearchPath(parameters map[string]string) bool {
	return parameters["search_path"] != "" || strings.Contains(parameters["options"], "search_path")
}
