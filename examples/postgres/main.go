// Postgres starts with a store in a folder, and moves its buckets onto two
// PostgreSQL servers while it keeps reading and writing. servers.sh starts two:
//
//	examples/postgres/servers.sh start
//	go run ./examples/postgres postgres://ringshard@127.0.0.1:{5441,5442}/postgres
//	examples/postgres/servers.sh stop
//
// At the end it moves the buckets back, which leaves nothing on the servers.
package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	_ "github.com/ringshard/ringshard/backend/postgres"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

func main() {
	if len(os.Args) != 3 {
		log.Fatal("give the URLs of two PostgreSQL servers; examples/postgres/servers.sh starts two")
	}
	dir, err := os.MkdirTemp("", "grow")
	if err == nil {
		err = errors.Join(run(context.Background(), dir, os.Args[1:]), os.RemoveAll(dir))
	}
	if err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, dir string, servers []string) (err error) {
	s, err := store.Open(ctx, dir, &store.Options{Buckets: 2})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.Close()) }()
	var batch store.Batch
	for i := range keys {
		batch.Put(key(i), []byte("new"))
	}
	if err := s.Write(ctx, &batch); err != nil {
		return err
	}
	for _, step := range []struct {
		move      rebalance.Move
		locations []string
	}{
		{rebalance.Move{Kind: rebalance.Relocate, IDs: []int{0}}, servers[:1]},
		{rebalance.Move{Kind: rebalance.Relocate, IDs: []int{1}}, servers[1:]},
		{rebalance.Move{Kind: rebalance.Resize, Buckets: 4}, servers},
		{rebalance.Move{Kind: rebalance.Relocate}, []string{dir}},
	} {
		stop := serve(ctx, s)
		moved, err := s.Rebalance(ctx, step.move, &rebalance.Options{Locations: step.locations})
		served, failure := stop()
		if err := errors.Join(err, failure); err != nil {
			return err
		}
		fmt.Printf("%s: moved %d keys beside %d writes and reads\n", step.move, moved.Keys, served)
		if err := show(ctx, s); err != nil {
			return err
		}
	}
	return nil
}

const keys = 10_000

func key(i int) []byte { return fmt.Append(nil, "order/", i%keys) }

// serve writes keys and reads them back, until stop is called.
func serve(ctx context.Context, s *store.Store) (stop func() (int, error)) {
	stopping, stopped := make(chan struct{}), make(chan struct{})
	var n int
	var err error
	go func() {
		defer close(stopped)
		for ; err == nil; n++ {
			select {
			case <-stopping:
				return
			default:
				err = writeAndRead(ctx, s, key(n), fmt.Append(nil, "paid ", n))
			}
		}
	}()
	return func() (int, error) {
		close(stopping)
		<-stopped
		return n, err
	}
}

func writeAndRead(ctx context.Context, s *store.Store, key, value []byte) error {
	if err := s.Put(ctx, key, value); err != nil {
		return err
	}
	got, err := s.Get(ctx, key)
	if err == nil && !bytes.Equal(got, value) {
		return fmt.Errorf("%s is %q, not %q", key, got, value)
	}
	return err
}

func show(ctx context.Context, s *store.Store) error {
	if _, err := s.Verify(ctx); err != nil {
		return err
	}
	stats, err := s.Stats(ctx)
	for _, b := range stats.Buckets {
		fmt.Printf("  bucket %d: %d keys at %s\n", b.ID, b.Keys, b.Location)
	}
	return err
}
