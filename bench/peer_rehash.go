package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"os"
	"path/filepath"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/store"
)

// hashed is the sharding that people write for themselves: a bbolt file for each value of hash mod N.
type hashed []*plainBolt

func (b *bench) hashed(n int, l *ledger) (subject, error) {
	path := b.newPath()
	if err := os.Mkdir(path, 0o700); err != nil {
		return subject{}, err
	}
	var h hashed
	for i := range n {
		file, err := openBolt(filepath.Join(path, fmt.Sprint(i)))
		if err != nil {
			return subject{}, errors.Join(err, h.close())
		}
		file.fill = sortedFill
		h = append(h, file)
	}
	return subject{h, "offline rehash", "", path, l}, nil
}

func (h hashed) of(key []byte) int { return int(xxhash.Sum64(key) % uint64(len(h))) }

func (h hashed) load(ctx context.Context, entries iter.Seq2[store.Entry, error]) (err error) {
	batches := make([][]store.Entry, len(h))
	for e, failure := range entries {
		if failure != nil {
			return failure
		}
		i := h.of(e.Key)
		if batches[i] = append(batches[i], e); len(batches[i]) == commitSize {
			if err := errors.Join(h[i].commit(batches[i]), ctx.Err()); err != nil {
				return err
			}
			batches[i] = batches[i][:0]
		}
	}
	for i, batch := range batches {
		err = errors.Join(err, h[i].commit(batch))
	}
	return err
}

// entries reads one file after the other.
func (h hashed) entries(yield func(store.Entry, error) bool) {
	more := true
	for i := 0; i < len(h) && more; i++ {
		if err := h[i].cursor(nil, func(key, value []byte) bool {
			more = yield(store.Entry{Key: bytes.Clone(key), Value: bytes.Clone(value)}, nil)
			return more
		}); err != nil {
			more = yield(store.Entry{}, err)
		}
	}
}

func (h hashed) get(ctx context.Context, key []byte) ([]byte, error) {
	return h[h.of(key)].get(ctx, key)
}

func (h hashed) put(ctx context.Context, key, value []byte) error {
	return h[h.of(key)].put(ctx, key, value)
}

func (h hashed) each(ctx context.Context, visit func(key, value []byte) error) (err error) {
	for _, file := range h {
		err = errors.Join(err, file.each(ctx, visit))
	}
	return err
}

func (hashed) drain(context.Context) error { return nil }

func (h hashed) close() (err error) {
	for _, file := range h {
		err = errors.Join(err, file.close())
	}
	return err
}

// sequentialWrite returns the seconds that writing and syncing a new file takes.
func (b *bench) sequentialWrite(size int64) (float64, error) {
	f, err := os.Create(b.newPath())
	if err != nil {
		return 0, err
	}
	seconds, err := timed(func() (err error) {
		for ; size > 0 && err == nil; size -= 1 << 20 {
			_, err = f.Write(b.data.noise[:min(size, 1<<20)])
		}
		return errors.Join(err, f.Sync())
	})
	return seconds, errors.Join(err, f.Close(), os.Remove(f.Name()))
}
