package postgres

import (
	"bytes"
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
	guard   closeguard.Guard
	control control
	salvage bool // read what is there, whatever the control records say
}

// start opens the table, unless there has been an error already.
func (c *connection) start(ctx context.Context, config backend.Config, err error) (backend.Backend, error) {
	if err == nil {
		err = c.findTable(ctx)
	}
	t := &table{connection: c, control: newControl(c.table), salvage: config.Salvage}
	var stamp remote.Stamp
	if err == nil && !t.salvage {
		err = c.call(ctx, func(ctx context.Context, conn *pgx.Conn) (err error) {
			stamp, err = scanStamp(conn.QueryRow(ctx, t.control.stampSQL))
			return err
		})
	}
	if errors.Is(err, errNoTable) {
		err = backend.ErrNotExist
	}
	if err != nil {
		return nil, errors.Join(err, c.release())
	}
	t.Writer = remote.NewWriter(remote.WriterConfig{Guard: &t.guard, Caller: c.caller, Limits: limits, ReadOnly: config.ReadOnly, Prepare: t.attempt}, stamp)
	return t, nil
}

// query makes one try at a read. The same round trip fetches the stamp first, and
// consume sees no row from a server that has gone back in time.
func (t *table) query(ctx context.Context, conn *pgx.Conn, consume func(pgx.Rows) error, sql string, args ...any) error {
	var batch pgx.Batch
	if fresh := t.Freshness(); !t.salvage {
		batch.Queue(t.control.stampSQL).QueryRow(func(row pgx.Row) error {
			stamp, err := scanStamp(row)
			if err != nil {
				return err
			}
			return fresh(stamp.Version)
		})
	}
	batch.Queue(sql, args...).Query(consume)
	return conn.SendBatch(ctx, &batch).Close()
}

// Get fetches the version in the same statement as the value, which costs less than a second one.
func (t *table) Get(ctx context.Context, key []byte) (value []byte, err error) {
	sql := t.control.getSQL
	if t.salvage {
		sql = "SELECT 0, (SELECT value FROM " + t.table + " WHERE key = $1)"
	}
	err = t.guard.Do(ctx, func() error {
		return t.call(ctx, func(ctx context.Context, conn *pgx.Conn) error {
			fresh, version := t.Freshness(), int64(0)
			if err := conn.QueryRow(ctx, sql, key).Scan(&version, &value); err != nil {
				return err
			}
			return fresh(version)
		})
	})
	if err != nil {
		return nil, err
	}
	if value == nil {
		return nil, backend.ErrNotFound
	}
	return value, nil
}

// GetMany goes on after the last key that it has visited, if it has to try again.
func (t *table) GetMany(ctx context.Context, keys [][]byte, visit func(int, []byte)) error {
	sql := "SELECT (SELECT value FROM " + t.table + " WHERE key = wanted) FROM unnest($1::bytea[]) WITH ORDINALITY AS k(wanted, n) ORDER BY n"
	next := 0
	consume := func(rows pgx.Rows) error {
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
	}
	return t.guard.Do(ctx, func() (err error) {
		for next < len(keys) && err == nil {
			err = t.call(ctx, func(ctx context.Context, conn *pgx.Conn) error {
				return t.query(ctx, conn, consume, sql, keys[next:min(next+1024, len(keys))])
			})
		}
		return err
	})
}

// A page ends at a count or a size. The size of a value is known without reading it.
const pageSQL = `
	SELECT key, value FROM (
		SELECT key, value, sum(octet_length(value)) OVER (ORDER BY key %[2]s) - octet_length(value) AS before
		FROM (SELECT key, value FROM %[1]s WHERE key >= $1 AND key < $2 ORDER BY key %[2]s LIMIT $3) AS counted
	) AS sized WHERE before < $4 ORDER BY key %[2]s`

var aboveAllKeys = slices.Repeat([]byte{0xff}, limits.Key+1)

// dataOnly narrows a range so that it leaves out the control records.
func dataOnly(r backend.Range) backend.Range {
	if len(r.Start) == 0 {
		r.Start = []byte{0}
	}
	if r.End == nil || bytes.Compare(r.End, aboveAllKeys) > 0 {
		r.End = aboveAllKeys
	}
	return r
}

func (t *table) Scan(ctx context.Context, r backend.Range, visit func(key, value []byte) bool) error {
	return t.guard.Do(ctx, func() error { return remote.Scan(ctx, dataOnly(r), t.page, visit) })
}

func (t *table) page(ctx context.Context, r backend.Range, limit int) (records []backend.Op, more bool, err error) {
	order := "ASC"
	if r.Reverse {
		order = "DESC"
	}
	err = t.call(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		return t.query(ctx, conn, func(rows pgx.Rows) (err error) {
			records, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (op backend.Op, err error) {
				err = row.Scan(&op.Key, &op.Value)
				return op, err
			})
			return err
		}, fmt.Sprintf(pageSQL, t.table, order), r.Start, r.End, limit, remote.PageBytes)
	})
	size := 0
	for _, op := range records {
		size += len(op.Value)
	}
	return records, len(records) == limit || size >= remote.PageBytes, err
}

func (t *table) attempt(ranges []backend.Range, ops []backend.Op) remote.Attempt {
	c := newChanges(ranges, ops)
	return func(ctx context.Context, want remote.Stamp) (now remote.Stamp, done bool, err error) {
		err = t.try(ctx, func(ctx context.Context, conn *pgx.Conn) (err error) {
			now, done, err = t.control.commit(ctx, conn, want, c)
			return err
		})
		return now, done, err
	}
}

func (t *table) Close() error { return t.guard.Close(t.release) }
