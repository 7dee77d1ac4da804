package store_test

import (
	"context"
	"fmt"
	"time"

	"github.com/ringshard/ringshard/store"
)

func ExampleTx_PutItem() {
	ctx := context.Background()
	s, done := scratch(0, nil)
	defer done()
	check(s.PutTTL(ctx, []byte("hits/ada"), []byte{1}, time.Hour))

	// The count goes up, and its hour does not start anew.
	check(s.Update(ctx, func(tx *store.Tx) error {
		item, err := tx.GetItem([]byte("hits/ada"))
		if err != nil {
			return err
		}
		item.Value[0]++
		return tx.PutItem(item)
	}))

	item, err := s.GetItem(ctx, []byte("hits/ada"))
	check(err)
	fmt.Println(item.Value[0], "hits, kept for", time.Until(item.Expires).Round(time.Hour))
	// Output: 2 hits, kept for 1h0m0s
}

func ExampleTx_GetItem() {
	ctx := context.Background()
	s, done := scratch(1, nil)
	defer done()

	check(s.View(ctx, func(tx *store.Tx) error {
		item, err := tx.GetItem([]byte("user/0"))
		fmt.Printf("%s has %s, for ever: %t\n", item.Key, item.Value, item.Expires.IsZero())
		return err
	}))
	// Output: user/0 has 100, for ever: true
}

func ExampleTx_ScanItems() {
	ctx := context.Background()
	s, done := scratch(0, nil)
	defer done()
	check(s.PutTTL(ctx, []byte("session/ada"), nil, time.Hour))
	check(s.PutTTL(ctx, []byte("session/bob"), nil, 2*time.Hour))

	// Every session gets one more hour.
	sessions := store.Range{Prefix: []byte("session/"), Order: store.KeyOrder}
	check(s.Update(ctx, func(tx *store.Tx) error {
		for item, err := range tx.ScanItems(sessions) {
			if err != nil {
				return err
			}
			item.Expires = item.Expires.Add(time.Hour)
			if err := tx.PutItem(item); err != nil {
				return err
			}
		}
		return nil
	}))

	for item, err := range s.ScanItems(ctx, sessions) {
		check(err)
		fmt.Printf("%s %v\n", item.Key, time.Until(item.Expires).Round(time.Hour))
	}
	// Output:
	// session/ada 2h0m0s
	// session/bob 3h0m0s
}

func ExampleBatch_PutItem() {
	ctx := context.Background()
	s, done := scratch(0, nil)
	defer done()

	var b store.Batch
	offer := store.Entry{Key: []byte("offer"), Value: []byte("half price")}
	b.PutItem(store.Item{Entry: offer, Expires: time.Date(2200, time.May, 1, 0, 0, 0, 0, time.UTC)})
	check(s.Write(ctx, &b))

	item, err := s.GetItem(ctx, offer.Key)
	check(err)
	fmt.Printf("%s until %s\n", item.Value, item.Expires.UTC().Format(time.DateOnly))
	// Output: half price until 2200-05-01
}
