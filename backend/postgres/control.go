package postgres

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/remote"
)

// control reads and advances a table's stamp, which two rows hold.
//
// The control row has the empty key. It holds the term and the lease, and its
// version counts the changes of owner. The head row sorts above all data, and its
// version counts commits. The stamp's version is the sum of the two.
//
// The head row's key ends in its version, so each commit moves it. A row that stayed
// in place would leave a chain of old versions for as long as any session keeps a
// snapshot, and every commit and read would have to walk that chain.
//
// A table from the first release has no head row until its first commit. That
// release commits on the condition of the control row's version, and every commit
// here locks the control row and checks its term, so each shuts the other out.
type control struct {
	table                                 string
	stampSQL, getSQL, claimSQL, commitSQL string
}

// In these statements, %[1]s is the table and %[2]s is the start of the head row's key.
const (
	// If the last row is not the head row, this is null: data has no version, and the control row has a term.
	headVersionSQL = `(SELECT CASE WHEN term IS NULL THEN version END FROM %[1]s ORDER BY key DESC LIMIT 1)`

	versionSQL = `version + coalesce(` + headVersionSQL + `, 0)`
	stampSQL   = `SELECT term, ` + versionSQL + ` FROM %[1]s WHERE key = ''`
	getSQL     = `SELECT ` + versionSQL + `, (SELECT value FROM %[1]s WHERE key = $1) FROM %[1]s WHERE key = ''`

	// A crash empties an unlogged table, so a commit to one would not be durable.
	loggedSQL = `(SELECT relpersistence = 'p' FROM pg_catalog.pg_class WHERE oid = control.tableoid)`

	claimSQL = `
	WITH claimed AS (
		UPDATE %[1]s SET term = $1, version = version + 1
		WHERE key = '' AND term <= $1 AND ` + versionSQL + ` = $2 RETURNING term
	) INSERT INTO %[1]s (key, value, version) SELECT %[2]s || int8send(0), '', 0 FROM claimed WHERE ` + headVersionSQL + ` IS NULL`

	// A commit is one statement, so that an owner that is paused holds no lock.
	commitSQL = `
	WITH owned AS (
		SELECT version FROM %[1]s AS control WHERE key = '' AND term = $1 AND ` + loggedSQL + ` FOR SHARE
	), gate AS (
		UPDATE %[1]s SET key = %[2]s || int8send(version + 1), version = version + 1
		WHERE key = (SELECT %[2]s || int8send($2 - version) FROM owned) RETURNING version
	), cleared AS (
		DELETE FROM %[1]s USING unnest($3::bytea[], $4::bytea[]) AS r(low, high)
		WHERE key >= low AND key < high AND EXISTS (SELECT FROM gate)
	), deleted AS (
		DELETE FROM %[1]s WHERE key = ANY ($5::bytea[]) AND EXISTS (SELECT FROM gate)
	), put AS (
		INSERT INTO %[1]s (key, value) SELECT * FROM unnest($6::bytea[], $7::bytea[]) WHERE EXISTS (SELECT FROM gate)
		ON CONFLICT (key) DO UPDATE SET value = excluded.value
	) SELECT EXISTS (SELECT FROM gate)`
)

func newControl(table string) control {
	head := fmt.Sprintf("decode(repeat('ff', %d), 'hex')", len(aboveAllKeys))
	return control{
		table:     table,
		stampSQL:  fmt.Sprintf(stampSQL, table),
		getSQL:    fmt.Sprintf(getSQL, table),
		claimSQL:  fmt.Sprintf(claimSQL, table, head),
		commitSQL: fmt.Sprintf(commitSQL, table, head),
	}
}

func scanStamp(row pgx.Row) (s remote.Stamp, err error) {
	err = row.Scan(&s.Term, &s.Version)
	return s, err
}

// changes are the arguments of a commit, as columns.
type changes struct{ lows, highs, deletes, keys, values [][]byte }

func newChanges(ranges []backend.Range, ops []backend.Op) (c changes) {
	for _, r := range ranges {
		r = dataOnly(r)
		c.lows, c.highs = append(c.lows, r.Start), append(c.highs, r.End)
	}
	for _, op := range ops {
		if op.Value == nil {
			c.deletes = append(c.deletes, op.Key)
		} else {
			c.keys, c.values = append(c.keys, op.Key), append(c.values, op.Value)
		}
	}
	return c
}

// commit is a [remote.Attempt]. If the table has an earlier term or no head row, it
// puts that right and reports the commit as not done, so that it is made again.
func (c *control) commit(ctx context.Context, conn *pgx.Conn, want remote.Stamp, ch changes) (now remote.Stamp, done bool, err error) {
	notices := conn.PgConn().CustomData()
	delete(notices, replicaWaitCancelled)
	err = conn.QueryRow(ctx, c.commitSQL, want.Term, want.Version, ch.lows, ch.highs, ch.deletes, ch.keys, ch.values).Scan(&done)
	if _, cancelled := notices[replicaWaitCancelled]; cancelled && err == nil {
		err = errNotReplicated
	}
	if done || err != nil {
		return remote.Stamp{Term: want.Term, Version: want.Version + 1}, done, err
	}
	var logged bool
	if err := conn.QueryRow(ctx, "SELECT "+loggedSQL+" FROM "+c.table+" AS control WHERE key = ''").Scan(&logged); err != nil {
		return now, false, err
	}
	if !logged {
		return now, false, remote.Final(errors.New("the table is unlogged, so a crash would empty it: run ALTER TABLE " + c.table + " SET LOGGED"))
	}
	if _, err := conn.Exec(ctx, c.claimSQL, want.Term, want.Version); err != nil {
		return now, false, err
	}
	now, err = scanStamp(conn.QueryRow(ctx, c.stampSQL))
	return now, false, err
}
