package badger_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/badger"
)

func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer func() { check(os.RemoveAll(dir)) }()

	db, err := badger.Open(badger.DefaultOptions(dir).WithLogger(nil).WithStore(&store.Options{Buckets: 2}))
	check(err)
	defer func() { check(db.Close()) }()
	check(db.Update(func(txn *badger.Txn) error { return txn.Set([]byte("answer"), []byte("42")) }))

	// Other goroutines could go on reading and writing meanwhile.
	_, err = db.Store().Resize(context.Background(), 3, nil)
	check(err)

	check(db.View(func(txn *badger.Txn) error {
		item, err := txn.Get([]byte("answer"))
		if err != nil {
			return err
		}
		value, err := item.ValueCopy(nil)
		fmt.Printf("%s, at version %d\n", value, item.Version())
		return err
	}))
	// Output: 42, at version 1
}
