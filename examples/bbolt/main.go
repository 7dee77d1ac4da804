// This is an ordinary bbolt service that keeps notes for each user. Only its import of
// bolt is ringshard's: with "go.etcd.io/bbolt" there, it compiles and answers the same.
//
//	go run ./examples/bbolt notes.db
//	curl -d 'buy milk' localhost:8080/notes/ada
//	curl localhost:8080/notes/ada
//	curl -o backup.db localhost:8080/backup    # a real bbolt file
package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"os/signal"
	"strconv"
	"syscall"
	"time"

	bolt "github.com/ringshard/ringshard/store/bbolt"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: bbolt FILE")
	}
	if err := run(os.Args[1]); err != nil {
		log.Fatal(err)
	}
}

func run(path string) error {
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second})
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	server := &http.Server{Addr: "127.0.0.1:8080", Handler: routes(db), ReadHeaderTimeout: time.Minute}
	context.AfterFunc(ctx, func() { _ = server.Close() }) // ListenAndServe reports the end
	if err = server.ListenAndServe(); errors.Is(err, http.ErrServerClosed) {
		err = nil
	}
	return errors.Join(err, db.Close())
}

func routes(db *bolt.DB) http.Handler {
	mux := http.NewServeMux()
	handle := func(pattern string, serve func(*bolt.DB, http.ResponseWriter, *http.Request) error) {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Content-Type", "text/plain; charset=utf-8")
			if err := serve(db, w, r); err != nil {
				http.Error(w, err.Error(), http.StatusInternalServerError)
			}
		})
	}
	handle("POST /notes/{user}", add)
	handle("GET /notes/{user}", list)
	handle("DELETE /notes/{user}", forget)
	handle("GET /backup", backup)
	return mux
}

// add stores a note in its user's bucket, under the next number.
func add(db *bolt.DB, w http.ResponseWriter, r *http.Request) error {
	text, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 64<<10))
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return nil
	}
	var id uint64
	err = db.Update(func(tx *bolt.Tx) error {
		notes, err := tx.CreateBucketIfNotExists([]byte(r.PathValue("user")))
		if err != nil {
			return err
		}
		if id, err = notes.NextSequence(); err != nil {
			return err
		}
		return notes.Put(binary.BigEndian.AppendUint64(nil, id), text)
	})
	if err == nil {
		_, err = fmt.Fprintln(w, id)
	}
	return err
}

// list writes a user's notes, newest first.
func list(db *bolt.DB, w http.ResponseWriter, r *http.Request) error {
	return db.View(func(tx *bolt.Tx) (err error) {
		notes := tx.Bucket([]byte(r.PathValue("user")))
		if notes == nil {
			http.NotFound(w, r)
			return nil
		}
		c := notes.Cursor()
		for id, text := c.Last(); id != nil && err == nil; id, text = c.Prev() {
			_, err = fmt.Fprintf(w, "%d %q\n", binary.BigEndian.Uint64(id), text)
		}
		return err
	})
}

func forget(db *bolt.DB, w http.ResponseWriter, r *http.Request) error {
	return db.Update(func(tx *bolt.Tx) error {
		user := []byte(r.PathValue("user"))
		if tx.Bucket(user) == nil {
			http.NotFound(w, r)
			return nil
		}
		return tx.DeleteBucket(user)
	})
}

func backup(db *bolt.DB, w http.ResponseWriter, _ *http.Request) error {
	return db.View(func(tx *bolt.Tx) error {
		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header().Set("Content-Length", strconv.FormatInt(tx.Size(), 10))
		_, err := tx.WriteTo(w)
		return err
	})
}
