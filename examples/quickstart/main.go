// Quickstart writes to 3 of 8 buckets, spreads to all 8, and expands to 12.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/ringshard/ringshard/store"
)

func main() {
	dir, err := os.MkdirTemp("", "quickstart")
	if err == nil {
		err = errors.Join(run(context.Background(), dir), os.RemoveAll(dir))
	}
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, dir string) (err error) {
	s, err := store.Open(ctx, dir, &store.Options{Buckets: 8, Window: 3})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()

	var batch store.Batch
	for i := range 1000 {
		batch.Put(fmt.Append(nil, "user/", i), fmt.Append(nil, "name ", i))
	}
	if err := errors.Join(s.Write(ctx, &batch), show(ctx, s, "written ")); err != nil {
		return err
	}
	if _, err := s.Spread(ctx, nil); err != nil {
		return err
	}
	if err := show(ctx, s, "spread  "); err != nil {
		return err
	}
	if _, err := s.Expand(ctx, 12, nil); err != nil {
		return err
	}
	if err := show(ctx, s, "expanded"); err != nil {
		return err
	}
	value, err := s.Get(ctx, []byte("user/7"))
	fmt.Printf("user/7 is %q\n", value)
	return err
}

// show verifies the store, and prints the number of keys in each bucket.
func show(ctx context.Context, s *store.Store, stage string) error {
	if _, err := s.Verify(ctx); err != nil {
		return err
	}
	stats, err := s.Stats(ctx)
	var keys []int64
	for _, bucket := range stats.Buckets {
		keys = append(keys, bucket.Keys)
	}
	fmt.Println(stage, keys, "digest", stats.Digest)
	return err
}
