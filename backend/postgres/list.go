package postgres

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
)

// As in findSQL, tables off the search path count unless the URL has set the path.
const listSQL = `
	SELECT DISTINCT substr(relname, length($1::text) + 1) FROM pg_catalog.pg_class c
	WHERE left(relname, length($1::text)) = $1::text AND relkind = 'r'
	AND (pg_table_is_visible(c.oid) OR (NOT $2 AND relpersistence <> 't' AND has_table_privilege(c.oid, 'UPDATE')))`

// List returns the names of the backends at a URL. A salvage needs it if the manifest is lost.
func (driver) List(ctx context.Context, at string) (names []string, err error) {
	c, err := connect(at) // whose table's name is then what all of theirs start with
	if err != nil {
		return nil, err
	}
	err = c.call(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		rows, err := conn.Query(ctx, listSQL, c.name, setsSearchPath(c.pool.Config().ConnConfig.RuntimeParams))
		if err == nil {
			names, err = pgx.CollectRows(rows, pgx.RowTo[string])
		}
		return err
	})
	return names, errors.Join(err, c.release())
}
