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
	server *url.URL // without this package's parameters
	caller remote.Caller
	table  string // quoted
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
	return address{u, remote.Caller{Timeout: timeout, Classify: classify}, pgx.Identifier{store + "_" + bucket}.Sanitize()}, err
}

func (driver) Locate(at, name string) (string, error) {
	location, err := locator.WithParameter(at, "bucket", name)
	if err == nil {
		_, err = parse(location)
	}
	return location, err
}

// The row with the empty key is the control record. The other rows leave the last three columns null.
const createSQL = `
	CREATE TABLE %[1]s (key bytea PRIMARY KEY, value bytea NOT NULL, term bigint, version bigint, leased_until timestamptz);
	INSERT INTO %[1]s (key, value, term, version) VALUES ('', '', 0, 0)`

func (driver) Create(ctx context.Context, location string, c backend.Config) (backend.Backend, error) {
	t, err := connect(location)
	if err != nil {
		return nil, err
	}
	// Statements that are sent together are one transaction.
	return t.start(ctx, c, t.exec(ctx, fmt.Sprintf(createSQL, t.table)))
}

func (driver) Open(ctx context.Context, location string, c backend.Config) (backend.Backend, error) {
	t, err := connect(location)
	if err != nil {
		return nil, err
	}
	return t.start(ctx, c, nil)
}

func (driver) Remove(ctx context.Context, location string) error {
	t, err := connect(location)
	if err != nil {
		return err
	}
	return errors.Join(t.exec(ctx, "DROP TABLE IF EXISTS "+t.table), t.release())
}
