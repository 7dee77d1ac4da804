package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// The second store is small, so that the demo stays quick whatever files it is given.
const (
	unattendedKeys  = 5000
	unattendedLimit = 200_000
)

// unattended is the demo's second part: a store on two folders that stand for disks grows
// by its policy, loses one of them, and is rebuilt from its archive.
type unattended struct {
	*app
	dir, engine string
	ordered     bool
}

func (u unattended) at(name string) string { return filepath.Join(u.dir, name) }

func unattendedEntry(i int) (key, value []byte) {
	key = fmt.Appendf(nil, "order/%04d", i)
	return key, bytes.Repeat(key, 10)
}

func (u unattended) run(ctx context.Context) error {
	if err := u.use(ctx, u.grow); err != nil {
		return err
	}
	if err := os.RemoveAll(u.at("disk2")); err != nil {
		return err
	}
	return u.use(ctx, u.rebuild)
}

func (u unattended) use(ctx context.Context, work func(context.Context, *store.Store) error) error {
	o := u.options(store.Options{
		Buckets: 2, Engine: u.engine, Ordered: u.ordered, Locations: []string{u.at("disk1"), u.at("disk2")},
		Policy: &rebalance.Policy{MaxBucketBytes: unattendedLimit}, Archive: u.at("archive"),
	})
	o.Partial = true // whatever --partial says
	s, err := store.Open(ctx, u.at("home"), o)
	if err != nil {
		return err
	}
	return errors.Join(work(ctx, s), s.Close())
}

func (u unattended) grow(ctx context.Context, s *store.Store) error {
	start := time.Now()
	var batch store.Batch
	for i := range unattendedKeys {
		batch.Put(unattendedEntry(i))
	}
	if err := s.Write(ctx, &batch); err != nil {
		return err
	}
	for tooLarge := func(b rebalance.Bucket) bool { return b.Bytes > unattendedLimit }; ; time.Sleep(20 * time.Millisecond) {
		switch stats, err := s.Stats(ctx); {
		case err != nil:
			return err
		case stats.Policy.State == rebalance.PolicyFailing:
			return fmt.Errorf("the policy could not grow the store: %s", stats.Policy.Reason)
		case stats.Move == nil && !slices.ContainsFunc(stats.Buckets, tooLarge):
			return errors.Join(s.SyncArchive(ctx), u.printStage(ctx, s, stage{Name: "grow", Took: time.Since(start)},
				fmt.Sprintf("Stage 4: a new store with a limit of %s a bucket took %s, and grew by itself from 2 buckets to %d",
					termfmt.Bytes(unattendedLimit), amount(stats.Keys, stats.Bytes), len(stats.Buckets))))
		}
	}
}

func (u unattended) rebuild(ctx context.Context, s *store.Store) error {
	lost, err := countUnavailable(ctx, s)
	if err != nil {
		return err
	}
	st, start := stage{Name: "rebuild"}, time.Now()
	if st.Moved, err = s.Rebuild(ctx, nil, &rebalance.Options{Locations: []string{u.at("disk3")}}); err != nil {
		return err
	}
	st.Took = time.Since(start)
	if left, err := countUnavailable(ctx, s); err != nil {
		return err
	} else if left > 0 {
		return fmt.Errorf("%w: %d keys are unavailable after the rebuild", errMismatch, left)
	}
	return u.printStage(ctx, s, st, fmt.Sprintf("Stage 5: one of its two disks was deleted; %s still served, and the archive rebuilt %s",
		termfmt.Count(unattendedKeys-lost, "key"), amount(st.Moved.Keys, st.Moved.Bytes)))
}

// countUnavailable reads every key, and checks the value of each that the store can give.
func countUnavailable(ctx context.Context, s *store.Store) (unavailable int64, err error) {
	for i := range unattendedKeys {
		key, want := unattendedEntry(i)
		switch got, err := s.Get(ctx, key); {
		case errors.Is(err, store.ErrUnavailable):
			unavailable++
		case err != nil:
			return 0, fmt.Errorf("%q: %w", key, err)
		case !bytes.Equal(got, want):
			return 0, fmt.Errorf("%q: %w", key, errMismatch)
		}
	}
	return unavailable, nil
}
