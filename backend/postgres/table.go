package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/remote"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
)

// An index row can have 2,704 bytes.
var limits = backend.Limits{Key: 2048 + record.LabelSize, Value: 33 << 20, Ops: 8192, Bytes: 8 << 20}

type table struct {
	*connection
	*remote.Writer
	guard             closeguard.Guard
	getSQL, commitSQL string
}

// start opens the table, unless there has been an error already.
func (c *connection) start(ctx context.Context, config backend.Config, err error) (backend.Backend, error) {
	var stamp remote.Stamp
	if err == nil {
		err = c.caller.Do(ctx, func(ctx context.Context) (err error) {
			stamp, err = c.stamp(ctx)
			return err
		})
	}
	if errors.Is(err, errNoTable) {
		err = backend.ErrNotExist
	}
	if err != nil {
		return nil, errors.Join(err, c.release())
	}
	t := &table{connection: c, getSQL: "SELECT value FROM " + c.table + " WHERE key = $1", commitSQL: fmt.Sprintf(commitSQL, c.table)}
	t.Writer = remote.NewWriter(remote.WriterConfig{Guard: &t.guard, Caller: c.caller, Limits: limits, ReadOnly: config.ReadOnly, Prepare: t.attempt}, stamp)
	return t, nil
}

func (c *connection) stamp(ctx context.Context) (s remote.Stamp, err error) {
	err = c.pool.QueryRow(ctx, "SELECT term, version FROM "+c.table+" WHERE key = ''").Scan(&s.Term, &s.Version)
	return s, err
}

func (t *table) call(ctx context.Context, call func(context.Context) error) error {
	return t.guard.Do(ctx, func() error { return t.caller.Do(ctx, call) })
}

func (t *table) Get(ctx context.Context, key []byte) (value []byte, err error) {
	err = t.call(ctx, func(ctx context.Context) error {
		err := t.pool.QueryRow(ctx, t.getSQL, key).Scan(&value)
		if errors.Is(err, pgx.ErrNoRows) {
			return remote.Final(backend.ErrNotFound)
		}
		return err
	})
	return value, err
}

// GetMany goes on after the last key that it has visited, if it has to try again.
func (t *table) GetMany(ctx context.Context, keys [][]byte, visit func(int, []byte)) error {
	sql := "SELECT (SELECT value FROM " + t.table + " WHERE key = wanted) FROM unnest($1::bytea[]) WITH ORDINALITY AS k(wanted, n) ORDER BY n"
	for next := 0; next < len(keys); {
		err := t.call(ctx, func(ctx context.Context) error {
			rows, err := t.pool.Query(ctx, sql, keys[next:min(next+1024, len(keys))])
			if err != nil {
				return err
			}
			defer rows.Close()
			for ; rows.Next(); next++ {
				var value []byte
				if err := rows.Scan(&value); err != nil {
					return err
				}
				if value != nil {
					visit(next, value)
				}
			}
			return rows.Err()
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// A page ends at a count or a size. The size of a value is known without reading it.
const pageSQL = `
	SELECT key, value FROM (
		SELECT key, value, sum(octet_length(value)) OVER (ORDER BY key %[2]s) - octet_length(value) AS before
		FROM (SELECT key, value FROM %[1]s WHERE key >= $1 AND key < $2 ORDER BY key %[2]s LIMIT $3) AS counted
	) AS sized WHERE before < $4 ORDER BY key %[2]s`

var aboveAllKeys = slices.Repeat([]byte{0xff}, limits.Key+1)

func (t *table) Scan(ctx context.Context, r backend.Range, visit func(key, value []byte) bool) error {
	if len(r.Start) == 0 {
		r.Start = []byte{0} // past the control row
	}
	if r.End == nil {
		r.End = aboveAllKeys
	}
	return t.guard.Do(ctx, func() error { return remote.Scan(ctx, r, t.page, visit) })
}

func (t *table) page(ctx context.Context, r backend.Range, limit int) (records []backend.Op, more bool, err error) {
	order := "ASC"
	if r.Reverse {
		order = "DESC"
	}
	err = t.caller.Do(ctx, func(ctx context.Context) error {
		rows, err := t.pool.Query(ctx, fmt.Sprintf(pageSQL, t.table, order), r.Start, r.End, limit, remote.PageBytes)
		if err == nil {
			records, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (op backend.Op, err error) {
				err = row.Scan(&op.Key, &op.Value)
				return op, err
			})
		}
		return err
	})
	size := 0
	for _, op := range records {
		size += len(op.Value)
	}
	return records, len(records) == limit || size >= remote.PageBytes, err
}

// A commit is one statement, so that an owner that is paused holds no lock.
const commitSQL = `
	WITH gate AS (
		UPDATE %[1]s SET term = $1, version = version + 1 WHERE key = '' AND version = $2 RETURNING version
	), cleared AS (
		DELETE FROM %[1]s USING unnest($3::bytea[], $4::bytea[]) AS r(low, high)
		WHERE key >= low AND key < high AND key <> '' AND EXISTS (SELECT FROM gate)
	), deleted AS (
		DELETE FROM %[1]s WHERE key = ANY ($5::bytea[]) AND EXISTS (SELECT FROM gate)
	), put AS (
		INSERT INTO %[1]s (key, value) SELECT * FROM unnest($6::bytea[], $7::bytea[]) WHERE EXISTS (SELECT FROM gate)
		ON CONFLICT (key) DO UPDATE SET value = excluded.value
	) SELECT version FROM gate`

func (t *table) attempt(ranges []backend.Range, ops []backend.Op) remote.Attempt {
	var lows, highs, deletes, keys, values [][]byte
	for _, r := range ranges {
		lows, highs = append(lows, r.Start), append(highs, r.End)
	}
	for _, op := range ops {
		if op.Value == nil {
			deletes = append(deletes, op.Key)
		} else {
			keys, values = append(keys, op.Key), append(values, op.Value)
		}
	}
	return func(ctx context.Context, stamp remote.Stamp) (remote.Stamp, bool, error) {
		err := t.pool.QueryRow(ctx, t.commitSQL, stamp.Term, stamp.Version, lows, highs, deletes, keys, values).Scan(&stamp.Version)
		if errors.Is(err, pgx.ErrNoRows) {
			stamp, err = t.stamp(ctx)
			return stamp, false, err
		}
		return stamp, err == nil, err
	}
}

func (t *table) Close() error { return t.guard.Close(t.release) }
