// Package storetest is a load whose every lost, revived or torn write shows, for
// tests that kill processes and servers.
package storetest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/ringshard/ringshard/internal/core"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// Writers is the number of concurrent writers.
const Writers = 4

// A writer's batch n sets its counter to n, adds key n, and deletes key n-kept.
// So its counter alone says what the store must hold.
const kept = 40

func counterKey(writer int) []byte { return fmt.Appendf(nil, "counter/%d", writer) }
func key(writer, n int) []byte     { return fmt.Appendf(nil, "written/%d/%d", writer, n) }
func fixedKey(n int) []byte        { return fmt.Appendf(nil, "fixed/%d", n) }
func value(key []byte) []byte      { return bytes.Repeat(key, 12) }

// Fill loads keys that are never written again.
func Fill(ctx context.Context, s *store.Store, fixed int) error {
	_, err := s.Load(ctx, func(yield func(store.Entry, error) bool) {
		for n := 0; n < fixed && yield(store.Entry{Key: fixedKey(n), Value: value(fixedKey(n))}, nil); n++ {
		}
	})
	return err
}

func counter(ctx context.Context, s *store.Store, writer int) (int, error) {
	text, err := s.Get(ctx, counterKey(writer))
	if errors.Is(err, store.ErrNotFound) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	return strconv.Atoi(string(text))
}

// Write runs the writers until ctx is done. It tells report the outcome of each
// batch, and tries a failed one again. Each writer skips its syncs for half of the time.
func Write(ctx context.Context, s *store.Store, report func(writer, n int, err error)) {
	var writers sync.WaitGroup
	for writer := range Writers {
		writers.Go(func() {
			for n := -1; ctx.Err() == nil; {
				var err error
				if n < 0 {
					if n, err = counter(ctx, s, writer); err == nil {
						continue
					}
					n = -1
				} else if n/32%2 == 1 {
					if err = writeUnsynced(ctx, s, writer, n+1); err == nil {
						n++
					}
				} else {
					var b store.Batch
					b.Put(counterKey(writer), []byte(strconv.Itoa(n+1)))
					if old := key(writer, n+1-kept); n%8 == 0 {
						b.PutTTL(key(writer, n+1), value(key(writer, n+1)), 24*time.Hour)
						b.DeleteRange(store.Range{Start: old, End: append(old, 0)})
					} else {
						b.Put(key(writer, n+1), value(key(writer, n+1)))
						b.Delete(old)
					}
					if err = s.Write(ctx, &b); err == nil {
						n++
					}
				}
				if report(writer, n, err); err != nil {
					time.Sleep(20 * time.Millisecond)
				}
			}
		})
	}
	writers.Wait()
}

// writeUnsynced commits a writer's batch n without a sync, so that it outlives a kill, but not a power cut.
func writeUnsynced(ctx context.Context, s *store.Store, writer, n int) error {
	c := core.Of(s)
	tx := c.Transactions.Begin(ctx)
	defer tx.Rollback()
	tx.NoSync = true
	if err := errors.Join(
		tx.Add(c.Encoder.Put(counterKey(writer), []byte(strconv.Itoa(n)))),
		tx.Add(c.Encoder.Put(key(writer, n), value(key(writer, n)))),
		tx.Add(c.Encoder.Delete(key(writer, n-kept))),
	); err != nil {
		return err
	}
	return tx.Commit()
}

// Churn runs one move after another, until one fails or ctx is done.
func Churn(ctx context.Context, s *store.Store, rate int64, started func()) error {
	options := &rebalance.Options{Rate: rate, Progress: func(rebalance.Progress) { started() }}
	for {
		if _, err := s.Resume(ctx, options); err != nil {
			return err
		}
		stats, err := s.Stats(ctx)
		if err != nil {
			return err
		}
		move := rebalance.Move{Kind: rebalance.Resize, Buckets: 2}
		switch count := len(stats.Buckets); {
		case !stats.Spread:
			move = rebalance.Move{Kind: rebalance.Spread}
		case count < 4:
			move = rebalance.Move{Kind: rebalance.Expand, Buckets: count + 1}
		}
		if err := moveUnderSnapshot(ctx, s, move, options); err != nil {
			return err
		}
	}
}

// moveUnderSnapshot runs a move, and fails if a snapshot from before it has changed.
func moveUnderSnapshot(ctx context.Context, s *store.Store, move rebalance.Move, options *rebalance.Options) error {
	return s.View(ctx, func(tx *store.Tx) error {
		before, _ := tx.Get(counterKey(0)) // nil if there is none yet, and a failure shows below
		if _, err := s.Rebalance(ctx, move, options); err != nil {
			return err
		}
		after, err := tx.Get(counterKey(0))
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return err
		}
		if before != nil && !bytes.Equal(before, after) {
			return fmt.Errorf("a snapshot's counter went from %s to %s", before, after)
		}
		return nil
	})
}

// Check returns an error unless the store is sound, and holds exactly the fixed
// keys and some whole number of each writer's batches, no fewer than acknowledged.
func Check(ctx context.Context, s *store.Store, fixed int, acknowledged [Writers]int) error {
	want := map[string][]byte{}
	for n := range fixed {
		want[string(fixedKey(n))] = value(fixedKey(n))
	}
	for writer, least := range acknowledged {
		last, err := counter(ctx, s, writer)
		if err != nil {
			return err
		}
		if last < least {
			return fmt.Errorf("writer %d is at batch %d, but %d was acknowledged", writer, last, least)
		}
		for n := max(1, last-kept+1); n <= last; n++ {
			want[string(counterKey(writer))], want[string(key(writer, n))] = []byte(strconv.Itoa(last)), value(key(writer, n))
		}
	}
	total := len(want)
	for entry, err := range s.Scan(ctx, store.Range{}) {
		if err != nil {
			return err
		}
		if wanted, ok := want[string(entry.Key)]; !ok || !bytes.Equal(entry.Value, wanted) {
			return fmt.Errorf("key %q holds %q, want %q", entry.Key, entry.Value, wanted)
		}
		delete(want, string(entry.Key))
	}
	for key := range want {
		return fmt.Errorf("%d keys are lost, such as %q", len(want), key)
	}
	report, err := s.Verify(ctx)
	if err == nil && report.Keys != int64(total) {
		err = fmt.Errorf("the store counts %d keys, want %d", report.Keys, total)
	}
	return err
}
