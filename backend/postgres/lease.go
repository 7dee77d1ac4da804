package postgres

import (
	"context"
	"errors"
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

func (driver) Acquire(ctx context.Context, location string, ttl time.Duration) (backend.Lease, error) {
	c, err := connect(location)
	if err != nil {
		return nil, err
	}
	l := &lease{connection: c, ttl: ttl}
	sql := "UPDATE " + c.table + ` SET term = term + 1, version = version + 1, leased_until = clock_timestamp() + $1::interval
		WHERE key = '' AND (leased_until IS NULL OR leased_until < clock_timestamp()) RETURNING term`
	// If the answer is lost, the next try finds the lease taken, and it runs out unused.
	err = c.caller.Do(ctx, func(ctx context.Context) error {
		err := c.pool.QueryRow(ctx, sql, ttl).Scan(&l.term)
		if errors.Is(err, pgx.ErrNoRows) {
			return remote.Final(backend.ErrLocked)
		}
		return err
	})
	if err != nil {
		return nil, errors.Join(err, c.release())
	}
	return l, nil
}

func (l *lease) Term() uint64 { return l.term }

func (l *lease) Renew(ctx context.Context) error { return l.extend(ctx, &l.ttl, backend.ErrNotOwner) }

func (l *lease) Release(ctx context.Context) error {
	return errors.Join(l.extend(ctx, nil, nil), l.release())
}

// extend sets the lease's end, or clears it if ttl is nil. It returns lost if there has been a later lease.
func (l *lease) extend(ctx context.Context, ttl *time.Duration, lost error) error {
	return l.caller.Do(ctx, func(ctx context.Context) error {
		tag, err := l.pool.Exec(ctx, "UPDATE "+l.table+" SET leased_until = clock_timestamp() + $1::interval WHERE key = '' AND term = $2", ttl, l.term)
		if err == nil && tag.RowsAffected() == 0 {
			return remote.Final(lost)
		}
		return err
	})
}
