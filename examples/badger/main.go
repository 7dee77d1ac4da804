// This is an ordinary Badger program that keeps sessions, which expire, and counts each user's visits. Only
// its import of badger is ringshard's: with "github.com/dgraph-io/badger/v4" there, it compiles and prints the same.
//
//	go run ./examples/badger sessions ada bob ada
package main

import (
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"strconv"
	"time"

	badger "github.com/ringshard/ringshard/store/badger"
)

func main() {
	if len(os.Args) < 2 {
		log.Fatal("usage: badger FOLDER [USER...]")
	}
	if err := run(os.Stdout, os.Args[1], os.Args[2:]); err != nil {
		log.Fatal(err)
	}
}

func run(out io.Writer, dir string, users []string) (err error) {
	db, err := badger.Open(badger.DefaultOptions(dir).WithLoggingLevel(badger.WARNING))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	for _, user := range users {
		// A conflict means that another goroutine has counted a visit of this user meanwhile.
		for err = badger.ErrConflict; errors.Is(err, badger.ErrConflict); {
			err = db.Update(func(txn *badger.Txn) error { return visit(txn, user) })
		}
		if err != nil {
			return err
		}
	}
	return db.View(func(txn *badger.Txn) error { return list(txn, out) })
}

const prefix = "session/"

// visit counts one more, and renews the session for an hour.
func visit(txn *badger.Txn, user string) error {
	key, visits := []byte(prefix+user), 0
	item, err := txn.Get(key)
	if err == nil {
		err = item.Value(func(value []byte) (err error) {
			visits, err = strconv.Atoi(string(value))
			return err
		})
	}
	if err != nil && !errors.Is(err, badger.ErrKeyNotFound) {
		return err
	}
	return txn.SetEntry(badger.NewEntry(key, []byte(strconv.Itoa(visits+1))).WithTTL(time.Hour))
}

func list(txn *badger.Txn, out io.Writer) error {
	options := badger.DefaultIteratorOptions
	options.Prefix = []byte(prefix)
	it := txn.NewIterator(options)
	defer it.Close()
	for it.Rewind(); it.Valid(); it.Next() {
		item := it.Item()
		err := item.Value(func(visits []byte) error {
			_, err := fmt.Fprintf(out, "%s: %s\n", item.Key()[len(prefix):], visits)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
