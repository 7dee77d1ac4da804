package store_test

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ringshard/ringshard/store"
)

func ExampleStore_Snapshot() {
	ctx := context.Background()
	s, done := scratch(3, nil)
	defer done()

	snapshot, err := s.Snapshot(ctx)
	check(err)
	defer func() { check(snapshot.Close()) }()

	// Neither writes nor moves wait for the snapshot, and it sees none of them.
	check(s.Put(ctx, []byte("user/0"), []byte("0")))
	check(s.Delete(ctx, []byte("user/1")))
	_, err = s.Resize(ctx, 9, nil)
	check(err)

	for e, err := range snapshot.Scan(ctx, store.Range{Order: store.KeyOrder}) {
		check(err)
		fmt.Printf("%s has %s\n", e.Key, e.Value)
	}
	// Output:
	// user/0 has 100
	// user/1 has 100
	// user/2 has 100
}

func ExampleStore_Begin() {
	ctx := context.Background()
	s, done := scratch(1, nil)
	defer done()

	addZero := func(meanwhile func()) error {
		tx, err := s.Begin(ctx, true)
		if err != nil {
			return err
		}
		defer func() { check(tx.Rollback()) }() // harmless after Commit
		value, err := tx.Get([]byte("user/0"))
		if err != nil {
			return err
		}
		if err := tx.Put([]byte("user/0"), append(value, '0')); err != nil {
			return err
		}
		meanwhile()
		return tx.Commit()
	}

	err := addZero(func() { check(s.Put(ctx, []byte("user/0"), []byte("7"))) })
	fmt.Println("conflict:", errors.Is(err, store.ErrConflict))

	check(addZero(func() {}))
	value, err := s.Get(ctx, []byte("user/0"))
	check(err)
	fmt.Printf("%s\n", value)
	// Output:
	// conflict: true
	// 70
}

func ExampleTx_Scan() {
	ctx := context.Background()
	s, done := scratch(2, nil)
	defer done()

	// The count is exact: if another writer adds a user meanwhile, the function runs again.
	check(s.Update(ctx, func(tx *store.Tx) error {
		if err := tx.Put([]byte("user/ada"), []byte("100")); err != nil {
			return err
		}
		users := 0
		for _, err := range tx.Scan(store.Range{Prefix: []byte("user/"), KeysOnly: true}) {
			if err != nil {
				return err
			}
			users++
		}
		return tx.Put([]byte("count"), fmt.Append(nil, users))
	}))

	count, err := s.Get(ctx, []byte("count"))
	check(err)
	fmt.Printf("%s users\n", count)
	// Output: 3 users
}

func ExampleStore_DeleteRange() {
	ctx := context.Background()
	s, done := scratch(13, nil)
	defer done()

	check(s.DeleteRange(ctx, store.Range{Prefix: []byte("user/1")})) // 1, 10, 11 and 12
	check(s.DeleteRange(ctx, store.Range{Start: []byte("user/3"), End: []byte("user/9")}))

	for e, err := range s.Scan(ctx, store.Range{Order: store.KeyOrder}) {
		check(err)
		fmt.Printf("%s\n", e.Key)
	}
	// Output:
	// user/0
	// user/2
	// user/9
}

func ExampleStore_PutTTL() {
	ctx := context.Background()
	s, done := scratch(0, nil)
	defer done()

	check(s.PutTTL(ctx, []byte("session/ada"), []byte("active"), time.Hour))
	item, err := s.GetItem(ctx, []byte("session/ada"))
	check(err)
	fmt.Printf("%s for %v\n", item.Value, time.Until(item.Expires).Round(time.Hour))

	check(s.PutTTL(ctx, []byte("session/bob"), []byte("active"), time.Millisecond))
	time.Sleep(2 * time.Millisecond)
	_, err = s.Get(ctx, []byte("session/bob"))
	fmt.Println("expired:", errors.Is(err, store.ErrNotFound))
	// Output:
	// active for 1h0m0s
	// expired: true
}

func ExampleOptions_ordered() {
	ctx := context.Background()
	s, done := scratch(1000, &store.Options{Ordered: true})
	defer done()

	// This takes one seek in each bucket, however many keys the store has.
	left := 3
	for e, err := range s.Scan(ctx, store.Range{Start: []byte("user/499"), Order: store.KeyOrder}) {
		check(err)
		fmt.Printf("%s\n", e.Key)
		if left--; left == 0 {
			break
		}
	}
	// Output:
	// user/499
	// user/5
	// user/50
}
