package badger_test

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	realbadger "github.com/dgraph-io/badger/v4"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
	"github.com/ringshard/ringshard/store/badger"
)

const childVariable = "RINGSHARD_TEST_CHILD"

// children are what the test binary does in place of the tests, when a test starts it to kill it.
var children = map[string]func(args []string) error{"steps": runSteps, "convert": convertUpTo, "real": writeAndStay}

func TestMain(m *testing.M) {
	if child := children[os.Getenv(childVariable)]; child != nil {
		fmt.Println("ended:", child(os.Args[1:]))
		os.Exit(1)
	}
	os.Exit(m.Run())
}

// killAt starts a child, kills it once it has printed a line, and returns the last that it printed.
func killAt(t *testing.T, line, name string, args ...string) (last string) {
	t.Helper()
	child := exec.Command(os.Args[0], args...)
	child.Env, child.Stderr = append(os.Environ(), childVariable+"="+name), os.Stderr
	lines := bufio.NewScanner(assert.Must(child.StdoutPipe())(t))
	ok(t, child.Start())
	for lines.Scan() {
		if last = lines.Text(); last == line {
			ok(t, child.Process.Kill())
		}
	}
	_ = child.Wait() // it was killed
	if last == "" || strings.HasPrefix(last, "ended:") {
		t.Fatalf("the child was not killed at %q: %s", line, last)
	}
	return last
}

func ok(t *testing.T, err error) {
	t.Helper()
	assert.Is(t, err, nil)
}

// Both libraries get the same small limits.
const memTableSize, valueThreshold = 256 << 10, 8 << 10

// small makes a store that opens quickly, and checkpoints often.
func small(dir string) badger.Options {
	return badger.DefaultOptions(dir).WithLogger(nil).WithMemTableSize(memTableSize).WithValueThreshold(valueThreshold).
		WithStore(&store.Options{Buckets: 2, Tokens: 24, Memory: 256 << 10})
}

func smallReal(dir string) realbadger.Options {
	return realbadger.DefaultOptions(dir).WithLogger(nil).WithMemTableSize(memTableSize).WithValueThreshold(valueThreshold).
		WithValueLogFileSize(1 << 20).WithBlockCacheSize(1 << 20).WithNumCompactors(2)
}

func inMemory() badger.Options { return badger.DefaultOptions("").WithInMemory(true).WithLogger(nil) }

func open(t *testing.T, options badger.Options) *badger.DB {
	t.Helper()
	db := assert.Must(badger.Open(options))(t)
	t.Cleanup(func() { ok(t, db.Close()) })
	return db
}

func openReal(t *testing.T, options realbadger.Options) *realbadger.DB {
	t.Helper()
	db := assert.Must(realbadger.Open(options))(t)
	t.Cleanup(func() { ok(t, db.Close()) })
	return db
}

func set(db *badger.DB, key, value string) error {
	return db.Update(func(txn *badger.Txn) error { return txn.Set([]byte(key), []byte(value)) })
}

func valueIn(txn *badger.Txn, key string) (string, error) {
	item, err := txn.Get([]byte(key))
	if err != nil {
		return "", err
	}
	value, err := item.ValueCopy(nil)
	return string(value), err
}

func get(db *badger.DB, key string) (value string, err error) {
	err = db.View(func(txn *badger.Txn) error {
		value, err = valueIn(txn, key)
		return err
	})
	return value, err
}

func namesIn(t *testing.T, dir string) string {
	var names []string
	for _, file := range assert.Must(os.ReadDir(dir))(t) {
		names = append(names, file.Name())
	}
	return strings.Join(names, " ")
}
