// Unattended opens a store with a policy and an archive. The store grows by itself as it
// fills, and when one of its two disks is lost, the archive rebuilds what was on it.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

const limit = 200_000 // bytes in a bucket

func main() {
	dir, err := os.MkdirTemp("", "unattended")
	if err == nil {
		err = errors.Join(run(context.Background(), dir), os.RemoveAll(dir))
	}
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, dir string) error {
	at := func(name string) string { return filepath.Join(dir, name) }
	with := func(use func(*store.Store) error) error {
		s, err := store.Open(ctx, at("home"), &store.Options{
			Buckets: 2, Locations: []string{at("disk1"), at("disk2")},
			Policy:  &rebalance.Policy{MaxBucketBytes: limit},
			Archive: at("archive"), // or s3://bucket/prefix
			Partial: true,          // serve on without a lost disk
		})
		if err != nil {
			return err
		}
		return errors.Join(use(s), s.Close())
	}
	if err := with(func(s *store.Store) error { return fill(ctx, s) }); err != nil {
		return err
	}
	if err := os.RemoveAll(at("disk2")); err != nil {
		return err
	}
	return with(func(s *store.Store) error {
		if err := show(ctx, s, "disk lost"); err != nil {
			return err
		}
		if _, err := s.Rebuild(ctx, nil, &rebalance.Options{Locations: []string{at("disk3")}}); err != nil {
			return err
		}
		_, err := s.Verify(ctx)
		return errors.Join(err, show(ctx, s, "rebuilt  "))
	})
}

// fill writes more than two buckets may hold, and watches the policy make room.
func fill(ctx context.Context, s *store.Store) error {
	var batch store.Batch
	for i := range 5000 {
		batch.Put(fmt.Appendf(nil, "order/%04d", i), make([]byte, 100))
	}
	if err := errors.Join(show(ctx, s, "created  "), s.Write(ctx, &batch)); err != nil {
		return err
	}
	for tooLarge := func(b rebalance.Bucket) bool { return b.Bytes > limit }; ; time.Sleep(20 * time.Millisecond) {
		switch stats, err := s.Stats(ctx); {
		case err != nil:
			return err
		case stats.Policy.State == rebalance.PolicyFailing:
			return errors.New(stats.Policy.Reason)
		case stats.Move == nil && !slices.ContainsFunc(stats.Buckets, tooLarge):
			return errors.Join(show(ctx, s, "grown    "), s.SyncArchive(ctx))
		}
	}
}

// show prints how many of the store's buckets can be read, and the keys in those.
func show(ctx context.Context, s *store.Store, stage string) error {
	stats, err := s.Stats(ctx)
	var buckets, keys int64
	for _, b := range stats.Buckets {
		if b.Error == "" {
			buckets, keys = buckets+1, keys+b.Keys
		}
	}
	fmt.Printf("%s %d of %d buckets, %d keys\n", stage, buckets, len(stats.Buckets), keys)
	return err
}
