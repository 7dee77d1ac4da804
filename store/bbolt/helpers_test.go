package bbolt_test

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	realbolt "go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/bbolt"
)

const childVariable = "RINGSHARD_TEST_CHILD"

// children are what the test binary does in place of the tests, when a test starts it to kill it.
var children = map[string]func(args []string) error{"steps": runSteps, "convert": convertUpTo}

func TestMain(m *testing.M) {
	if child := children[os.Getenv(childVariable)]; child != nil {
		fmt.Println("ended:", child(os.Args[1:]))
		os.Exit(1)
	}
	os.Exit(m.Run())
}

// startChild returns the child's lines, and a function that kills it and reads on to its last.
func startChild(t *testing.T, name string, args ...string) (lines *bufio.Scanner, kill func()) {
	child := exec.Command(os.Args[0], args...)
	child.Env, child.Stderr = append(os.Environ(), childVariable+"="+name), os.Stderr
	from, to, err := os.Pipe()
	ok(t, err)
	child.Stdout = to
	ok(t, child.Start())
	ok(t, to.Close())
	kill = func() {
		_ = child.Process.Kill() // it may be dead already
		_ = child.Wait()
	}
	t.Cleanup(func() { kill(); ok(t, from.Close()) })
	lines = bufio.NewScanner(from)
	lines.Buffer(nil, 16<<20)
	return lines, kill
}

func ok(t *testing.T, err error) {
	t.Helper()
	assert.Is(t, err, nil)
}

// small makes a store that opens quickly, and checkpoints often.
func small() *bbolt.Options {
	return &bbolt.Options{Store: &store.Options{Buckets: 2, Tokens: 24, Memory: 256 << 10}}
}

func newPath(t *testing.T) string { return filepath.Join(t.TempDir(), "app.db") }

func open(t *testing.T, path string, options *bbolt.Options) *bbolt.DB {
	t.Helper()
	db := assert.Must(bbolt.Open(path, 0o600, options))(t)
	t.Cleanup(func() {
		if !t.Failed() { // a transaction may be open
			ok(t, db.Close())
		}
	})
	return db
}

func openReal(t *testing.T, path string, pageSize int) *realbolt.DB {
	t.Helper()
	db := assert.Must(realbolt.Open(path, 0o600, &realbolt.Options{NoSync: true, PageSize: pageSize}))(t)
	t.Cleanup(func() { ok(t, db.Close()) })
	return db
}

var name = []byte("things")

// update runs fn on the bucket that most tests use.
func update(db *bbolt.DB, fn func(*bbolt.Bucket) error) error {
	return db.Update(func(tx *bbolt.Tx) error {
		b, err := tx.CreateBucketIfNotExists(name)
		if err != nil {
			return err
		}
		return fn(b)
	})
}

func put(db *bbolt.DB, key, value string) error {
	return update(db, func(b *bbolt.Bucket) error { return b.Put([]byte(key), []byte(value)) })
}

func get(t *testing.T, db *bbolt.DB, key string) (value string) {
	t.Helper()
	ok(t, db.View(func(tx *bbolt.Tx) error {
		if b := tx.Bucket(name); b != nil {
			value = string(b.Get([]byte(key)))
		}
		return nil
	}))
	return value
}

func numbered(i int) []byte { return fmt.Appendf(nil, "%07d", i) }

func fill(t *testing.T, db *bbolt.DB, keys, valueSize int) {
	t.Helper()
	ok(t, update(db, func(b *bbolt.Bucket) (err error) {
		for i := 0; i < keys && err == nil; i++ {
			err = b.Put(numbered(i), make([]byte, valueSize))
		}
		return err
	}))
}

// filesBeside lists the folder of a path, with the random parts of names left out.
func filesBeside(t *testing.T, path string) string {
	var names []string
	for _, file := range assert.Must(os.ReadDir(filepath.Dir(path)))(t) {
		name, _, _ := strings.Cut(file.Name(), "ringshard-")
		names = append(names, name)
	}
	return strings.Join(names, " ")
}
