package bbolt_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/ringshard/ringshard/store"
	bolt "github.com/ringshard/ringshard/store/bbolt"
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

	db, err := bolt.Open(filepath.Join(dir, "app.db"), 0o600, &bolt.Options{Store: &store.Options{Buckets: 2}})
	check(err)
	defer func() { check(db.Close()) }()
	check(db.Update(func(tx *bolt.Tx) error {
		b, err := tx.CreateBucketIfNotExists([]byte("users"))
		if err != nil {
			return err
		}
		return b.Put([]byte("ada"), []byte("Lovelace"))
	}))

	// Transactions may go on while the data spreads over more shards.
	_, err = db.Store().Resize(context.Background(), 4, nil)
	check(err)

	check(db.View(func(tx *bolt.Tx) error {
		fmt.Printf("%s\n", tx.Bucket([]byte("users")).Get([]byte("ada")))
		return nil
	}))
	// Output: Lovelace
}
