package postgres

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/remote"
)

// A lease is a time in the control row, by the server's clock alone.
type lease struct {
	*connection
	term uint64
	ttl  time.Duration
}

const acquireSQL = `
	UPDATE %s SET term = term + 1, version = version + 1, leased_until = clock_timestamp() + $1::interval
	WHERE key = '' AND (leased_until IS NULL OR leased_until < clock_timestamp()) RETURNING term`

func (driver) Acquire(ctx context.Context, location string, ttl time.Duration) (backend.Lease, error) {
	c, err := connect(location)
	if err != nil {
		return nil, err
	}
	c.pool = c.server.leases
	l := &lease{connection: c, ttl: ttl}
	if err = c.findTable(ctx); err == nil {
		// If the answer is lost, the next try finds the lease taken, and it runs out unused.
		err = c.call(ctx, func(ctx context.Context, conn *pgx.Conn) error {
			err := conn.QueryRow(ctx, fmt.Sprintf(acquireSQL, c.table), ttl).Scan(&l.term)
			if errors.Is(err, pgx.ErrNoRows) {
				return remote.Final(backend.ErrLocked)
			}
			return err
		})
	}
	if err != nil {
		return nil, errors.Join(err, c.release())
	}
	return l, nil
}

func (l *lease) Term() uint64 { return l.term }

func (l *lease) Renew(ctx context.Context) error {
	return l.call(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		if held, err := l.setEnd(ctx, conn, &l.ttl); held || err != nil {
			return err
		}
		var term uint64
		if err := conn.QueryRow(ctx, "SELECT term FROM "+l.table+" WHERE key = ''").Scan(&term); err != nil {
			return err
		}
		return remote.LeaseLost(l.term, term)
	})
}

func (l *lease) Release(ctx context.Context) error {
	return errors.Join(l.call(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		_, err := l.setEnd(ctx, conn, nil)
		return err
	}), l.release())
}

// setEnd sets the lease's end, or clears it if ttl is nil, unless the table has another term.
func (l *lease) setEnd(ctx context.Context, conn *pgx.Conn, ttl *time.Duration) (held bool, err error) {
	tag, err := conn.Exec(ctx, "UPDATE "+l.table+" SET leased_until = clock_timestamp() + $1::interval WHERE key = '' AND term = $2", ttl, l.term)
	return tag.RowsAffected() > 0, err
}
