package store_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strconv"

	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

// scratch opens a store in a temporary folder, with the keys "user/0" to "user/N-1".
func scratch(n int, options *store.Options) (s *store.Store, done func()) {
	dir, err := os.MkdirTemp("", "example")
	check(err)
	s, err = store.Open(context.Background(), dir, options)
	check(err)
	var b store.Batch
	for i := range n {
		b.Put(fmt.Append(nil, "user/", i), []byte("100"))
	}
	check(s.Write(context.Background(), &b))
	return s, func() { check(errors.Join(s.Close(), os.RemoveAll(dir))) }
}

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()

	s, err := store.Open(ctx, dir, nil)
	check(err)
	check(s.Put(ctx, []byte("greeting"), []byte("hello")))
	value, err := s.Get(ctx, []byte("greeting"))
	check(err)
	fmt.Printf("%s\n", value)

	check(s.Delete(ctx, []byte("greeting")))
	_, err = s.Get(ctx, []byte("greeting"))
	fmt.Println(errors.Is(err, store.ErrNotFound))
	check(s.Close())
	// Output:
	// hello
	// true
}

func Example_moves() {
	ctx := context.Background()
	s, done := scratch(1000, &store.Options{Buckets: 4, Window: 2, Tokens: 120})
	defer done()
	show := func(moved rebalance.Report, err error) {
		check(err)
		stats, err := s.Stats(ctx)
		check(err)
		var labels []int64
		for _, b := range stats.Buckets {
			labels = append(labels, b.Labels)
		}
		fmt.Println("moved", moved.Keys, "keys; labels:", labels)
	}
	show(s.Spread(ctx, nil))
	show(s.Expand(ctx, 5, nil))
	show(s.Resize(ctx, 6, &rebalance.Options{Rate: 50 << 20}))

	report, err := s.Verify(ctx)
	fmt.Println(report.Keys, err)
	// Output:
	// moved 489 keys; labels: [30 30 30 30]
	// moved 808 keys; labels: [24 24 24 24 24]
	// moved 163 keys; labels: [20 20 20 20 20 20]
	// 1000 <nil>
}

func Example_backup() {
	ctx := context.Background()
	s, done := scratch(3, nil)
	defer done()
	var backup bytes.Buffer
	check(s.Backup(ctx, &backup))

	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()
	check(store.Restore(ctx, filepath.Join(dir, "copy"), &backup, &store.Options{Buckets: 2}))
	restored, err := store.Open(ctx, filepath.Join(dir, "copy"), nil)
	check(err)
	stats, err := restored.Stats(ctx)
	check(errors.Join(err, restored.Close()))
	fmt.Println(stats.Keys, "keys in", len(stats.Buckets), "buckets")
	// Output: 3 keys in 2 buckets
}

func ExampleStore_Write() {
	ctx := context.Background()
	s, done := scratch(1, nil)
	defer done()

	var b store.Batch
	b.Delete([]byte("user/0"))
	b.Put([]byte("archive/0"), []byte("100"))
	check(s.Write(ctx, &b))

	for entry, err := range s.Scan(ctx, store.Range{}) {
		check(err)
		fmt.Printf("%s=%s\n", entry.Key, entry.Value)
	}
	// Output: archive/0=100
}

func ExampleStore_Update() {
	ctx := context.Background()
	s, done := scratch(2, nil)
	defer done()

	add := func(tx *store.Tx, key string, amount int) error {
		text, err := tx.Get([]byte(key))
		if err != nil {
			return err
		}
		balance, err := strconv.Atoi(string(text))
		if err != nil {
			return err
		}
		return tx.Put([]byte(key), fmt.Append(nil, balance+amount))
	}
	check(s.Update(ctx, func(tx *store.Tx) error {
		return errors.Join(add(tx, "user/0", -30), add(tx, "user/1", 30))
	}))

	var from, to []byte
	check(s.View(ctx, func(tx *store.Tx) (err error) {
		if from, err = tx.Get([]byte("user/0")); err == nil {
			to, err = tx.Get([]byte("user/1"))
		}
		return err
	}))
	fmt.Printf("%s %s\n", from, to)
	// Output: 70 130
}

func ExampleStore_Scan() {
	// With a separator, all keys that start with "user/" lie side by side.
	s, done := scratch(3, &store.Options{Separator: "/"})
	defer done()

	for entry, err := range s.Scan(context.Background(), store.Range{Prefix: []byte("user/"), Order: store.ReverseKeyOrder}) {
		check(err)
		fmt.Printf("%s=%s\n", entry.Key, entry.Value)
	}
	// Output:
	// user/2=100
	// user/1=100
	// user/0=100
}

func ExampleStore_Cursor() {
	s, done := scratch(5, nil)
	defer done()

	page := func(after string) (keys []string, next string) {
		for entry, err := range s.Scan(context.Background(), store.Range{After: after, KeysOnly: true}) {
			check(err)
			if keys = append(keys, string(entry.Key)); len(keys) == 3 {
				return keys, s.Cursor(entry.Key)
			}
		}
		return keys, ""
	}
	first, cursor := page("")
	second, _ := page(cursor)
	fmt.Println(len(first), len(second))
	// Output: 3 2
}

func ExampleStore_Load() {
	s, done := scratch(0, nil)
	defer done()

	n, err := s.Load(context.Background(), func(yield func(store.Entry, error) bool) {
		for i := range 10_000 {
			if !yield(store.Entry{Key: fmt.Append(nil, i), Value: []byte("value")}, nil) {
				return
			}
		}
	})
	fmt.Println(n, err)
	// Output: 10000 <nil>
}

func ExampleOpenRecords() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()

	events, err := store.OpenRecords(ctx, dir, nil)
	check(err)
	_, err = events.AppendBatch(ctx, [][]byte{[]byte("opened"), []byte("paid")})
	check(err)
	id, err := events.Append(ctx, []byte("shipped"))
	check(err)
	for record, err := range events.Scan(ctx, id-1) {
		check(err)
		fmt.Printf("%d %s\n", record.ID, record.Value)
	}
	check(events.Close())
	// Output:
	// 1 paid
	// 2 shipped
}
