// Package postgres is the engine "postgres": a table for each bucket, on any
// number of PostgreSQL servers. Link it with
//
//	import _ "github.com/ringshard/ringshard/backend/postgres"
//
// A location is a libpq connection URL, as in
//
//	postgres://user@host:5432/database?store=name&sslmode=verify-full
//
// The PG* environment variables, the password file and pgxpool's parameters all
// work. Two parameters are this package's own:
//
//	store    starts the names of the tables; at most 40 bytes, "ringshard" by default
//	timeout  bounds a call with its retries; 10s by default
//
// A URL may list several hosts, of which only a primary is ever used. Tables go to
// the first schema of the search path; search_path=name in the URL fixes that.
//
// Keys can have up to 2,048 bytes, so that they fit an index row.
package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgx/v5"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/remote"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

func init() { backend.Register("postgres", driver{}) }

type driver struct{}

// An address is a parsed location.
type address struct {
	url    *url.URL // without this package's parameters
	caller remote.Caller
	name   string // the table's, without a schema
	home   bool   // the table holds a manifest and a journal
}

func parse(location string) (address, error) {
	u, err := locator.Parse(location)
	if err != nil {
		return address{}, err
	}
	query := u.Query()
	store, bucket := cmp.Or(query.Get("store"), "ringshard"), query.Get("bucket")
	// PostgreSQL would cut a name of more than 63 bytes short, and two could then be one.
	if len(store) > 40 || len(bucket) > 22 || !utf8.ValidString(store+bucket) || strings.ContainsRune(store+bucket, 0) {
		return address{}, errors.New("the URL's store name is not valid: use at most 40 bytes of UTF-8")
	}
	timeout, err := remote.TakeTimeout(query)
	query.Del("store")
	query.Del("bucket")
	u.RawQuery = locator.Encode(query)
	return address{u, remote.Caller{Timeout: timeout, Classify: classify}, store + "_" + bucket, bucket == locator.HomeName}, err
}

func (driver) Locate(at, name string) (string, error) {
	location, err := locator.WithParameter(at, "bucket", name)
	if err == nil {
		_, err = parse(location)
	}
	return location, err
}

// The last three columns are for the control records, and are null in all other rows.
const createSQL = `
	CREATE TABLE %[1]s (key bytea PRIMARY KEY, value bytea NOT NULL, term bigint, version bigint, leased_until timestamptz);
	INSERT INTO %[1]s (key, value, term, version) VALUES ('', '', 0, 0)`

func (driver) Create(ctx context.Context, location string, config backend.Config) (backend.Backend, error) {
	c, err := connect(location)
	if err != nil {
		return nil, err
	}
	switch err = c.findTable(ctx); {
	case err == nil:
		err = backend.ErrExist
	case errors.Is(err, backend.ErrNotExist):
		// Statements that are sent together are one transaction.
		err = c.call(ctx, func(ctx context.Context, conn *pgx.Conn) error {
			_, err := conn.Exec(ctx, fmt.Sprintf(createSQL, pgx.Identifier{c.name}.Sanitize()))
			return err
		})
	}
	return c.start(ctx, config, err)
}

func (driver) Open(ctx context.Context, location string, config backend.Config) (backend.Backend, error) {
	c, err := connect(location)
	if err != nil {
		return nil, err
	}
	return c.start(ctx, config, nil)
}

// The wait is long enough for autovacuum to give way, which it does after a second.
const dropSQL = "SET LOCAL lock_timeout = '1500ms'; DROP TABLE IF EXISTS "

func (driver) Remove(ctx context.Context, location string) error {
	c, err := connect(location)
	if err != nil {
		return err
	}
	if err = c.findTable(ctx); errors.Is(err, backend.ErrNotExist) {
		return c.release()
	} else if err == nil {
		err = c.call(ctx, func(ctx context.Context, conn *pgx.Conn) error {
			_, err := conn.Exec(ctx, dropSQL+c.table)
			if hasCode(err, lockNotAvailable) { // a dump can hold it for hours, and checkpoints wait for this call
				return remote.Final(fmt.Errorf("%w: %w", backend.ErrUnavailable, errTableLocked))
			}
			return err
		})
	}
	return errors.Join(err, c.release())
}
