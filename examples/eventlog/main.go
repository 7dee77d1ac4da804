// Eventlog appends events from several goroutines while the log spreads and
// expands, and then replays its last few.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"golang.org/x/sync/errgroup"

	"github.com/ringshard/ringshard/store"
)

func main() {
	dir, err := os.MkdirTemp("", "eventlog")
	if err == nil {
		err = errors.Join(run(context.Background(), dir), os.RemoveAll(dir))
	}
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, dir string) (err error) {
	events, err := store.OpenRecords(ctx, dir, &store.Options{Buckets: 4, Window: 2})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, events.Close()) }()

	var group errgroup.Group
	for sensor := range 4 {
		group.Go(func() error {
			for reading := range 250 {
				if _, err := events.Append(ctx, fmt.Appendf(nil, "sensor %d: reading %d", sensor, reading)); err != nil {
					return err
				}
			}
			return nil
		})
	}
	group.Go(func() error {
		_, err := events.Spread(ctx, nil)
		if err == nil {
			_, err = events.Expand(ctx, 7, nil)
		}
		return err
	})
	if err := group.Wait(); err != nil {
		return err
	}

	last, err := events.AppendBatch(ctx, [][]byte{[]byte("shutting down"), []byte("stopped")})
	if err != nil {
		return err
	}
	// A consumer keeps the next ID that it needs, and scans from there.
	for event, err := range events.Scan(ctx, last) {
		if err != nil {
			return err
		}
		fmt.Printf("%d: %s\n", event.ID, event.Value)
	}
	stats, err := events.Stats(ctx)
	var counts []int64
	for _, bucket := range stats.Buckets {
		counts = append(counts, bucket.Keys)
	}
	fmt.Println("events per bucket:", counts)
	return err
}
