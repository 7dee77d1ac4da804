package main

import (
	"context"
	"fmt"
	"iter"

	"github.com/ringshard/ringshard/store"
)

type ringshard struct{ *store.Store }

// location returns where the store with the newest path goes.
func (b *bench) location(engine, path string) string {
	if engine == "postgres" {
		return b.postgres.URL(fmt.Sprint("store=bench", b.names))
	}
	return path
}

func openRingshard(ctx context.Context, engine, path, location string, o store.Options, d *dataset) (subject, error) {
	if engine != "postgres" {
		o.Engine = engine
	}
	s, err := store.Open(ctx, location, &o)
	return subject{ringshard{s}, "ringshard/" + engine, engine, path, newLedger(d)}, err
}

// ours returns an opener for each engine. The stores start spread.
func (b *bench) ours(separator string) (openers []opener) {
	for _, engine := range b.Engines {
		openers = append(openers, func(ctx context.Context, d *dataset) (subject, error) {
			path := b.newPath()
			return openRingshard(ctx, engine, path, b.location(engine, path), store.Options{Buckets: b.Buckets, Separator: separator, Ordered: b.Ordered}, d)
		})
	}
	return openers
}

func (s subject) store() *store.Store { return s.database.(ringshard).Store }

func (r ringshard) load(ctx context.Context, entries iter.Seq2[store.Entry, error]) error {
	_, err := r.Load(ctx, entries)
	return err
}

func (r ringshard) get(ctx context.Context, key []byte) ([]byte, error) { return r.Get(ctx, key) }
func (r ringshard) put(ctx context.Context, key, value []byte) error    { return r.Put(ctx, key, value) }
func (r ringshard) drain(ctx context.Context) error                     { return r.Checkpoint(ctx) }
func (r ringshard) close() error                                        { return r.Close() }

func (r ringshard) each(ctx context.Context, visit func(key, value []byte) error) error {
	for e, err := range r.Scan(ctx, store.Range{}) {
		if err == nil {
			err = visit(e.Key, e.Value)
		}
		if err != nil {
			return err
		}
	}
	_, err := r.Verify(ctx)
	return err
}
