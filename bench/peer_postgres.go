package main

import (
	"context"
	"fmt"
	"iter"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/ringshard/ringshard/store"
)

// plainPostgres is one table, and a connection for each client.
type plainPostgres struct{ pool *pgxpool.Pool }

func (b *bench) pgx(ctx context.Context, d *dataset) (subject, error) {
	pool, err := pgxpool.New(ctx, b.postgres.URL(fmt.Sprint("pool_max_conns=", b.Writers)))
	if err == nil {
		_, err = pool.Exec(ctx, "CREATE TABLE plain (key bytea PRIMARY KEY, value bytea NOT NULL)")
	}
	return subject{plainPostgres{pool}, "pgx", "", b.newPath(), newLedger(d)}, err
}

func (p plainPostgres) load(ctx context.Context, entries iter.Seq2[store.Entry, error]) error {
	return inBatches(ctx, entries, func(batch []store.Entry) error {
		_, err := p.pool.CopyFrom(ctx, pgx.Identifier{"plain"}, []string{"key", "value"},
			pgx.CopyFromSlice(len(batch), func(i int) ([]any, error) { return []any{batch[i].Key, batch[i].Value}, nil }))
		return err
	})
}

func (p plainPostgres) get(ctx context.Context, key []byte) (value []byte, err error) {
	err = p.pool.QueryRow(ctx, "SELECT value FROM plain WHERE key = $1", key).Scan(&value)
	return value, err
}

func (p plainPostgres) put(ctx context.Context, key, value []byte) error {
	_, err := p.pool.Exec(ctx, "INSERT INTO plain VALUES ($1, $2) ON CONFLICT (key) DO UPDATE SET value = excluded.value", key, value)
	return err
}

func (p plainPostgres) each(ctx context.Context, visit func(key, value []byte) error) error {
	rows, err := p.pool.Query(ctx, "SELECT key, value FROM plain")
	if err != nil {
		return err
	}
	var key, value []byte
	_, err = pgx.ForEachRow(rows, []any{&key, &value}, func() error { return visit(key, value) })
	return err
}

func (plainPostgres) drain(context.Context) error { return nil }

func (p plainPostgres) close() error {
	p.pool.Close()
	return nil
}
