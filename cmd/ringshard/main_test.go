package main

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/store/admin"
	"github.com/ringshard/ringshard/store/badger"
	"github.com/ringshard/ringshard/store/bbolt"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"ringshard": main}) }

type script = testscript.TestScript

func TestScripts(t *testing.T) {
	scripts, err := filepath.Glob("testdata/script/" + effort.Pick("data", "*", "*") + ".txtar")
	if err != nil {
		t.Fatal(err)
	}
	testscript.Run(t, testscript.Params{
		Files: scripts,
		Setup: func(env *testscript.Env) error {
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return nil
		},
		Cmds: map[string]func(*script, bool, []string){"exits": exits, "rows": rows, "flip": flip, "cut": cut, "gzip": compress, "await": await, "serve": serve, "boltdb": boltdb,
			"badgerdb": badgerdb},
	})
}

// exits STATUS ARGS... runs ringshard, and checks its exit status.
func exits(ts *script, _ bool, args []string) {
	status := 0
	if exit := (*exec.ExitError)(nil); errors.As(ts.Exec("ringshard", args[1:]...), &exit) {
		status = exit.ExitCode()
	}
	if fmt.Sprint(status) != args[0] {
		ts.Fatalf("exit status %d, want %s", status, args[0])
	}
}

// rows FILE writes a table of 2,000 rows.
func rows(ts *script, _ bool, args []string) {
	text := []byte("id,v\n")
	for i := range 2000 {
		text = fmt.Appendf(text, "k%04d,value-%04d-%s\n", i, i, strings.Repeat("x", 50))
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), text, 0o600))
}

// flip GLOB TEXT changes a bit wherever the files have the text.
func flip(ts *script, _ bool, args []string) {
	paths, err := filepath.Glob(ts.MkAbs(args[0]))
	ts.Check(err)
	flipped := []byte(args[1])
	flipped[0] ^= 1
	for _, path := range paths {
		ts.Check(os.WriteFile(path, bytes.ReplaceAll([]byte(ts.ReadFile(path)), []byte(args[1]), flipped), 0o600))
	}
}

// cut FILE takes the last byte off a file.
func cut(ts *script, _ bool, args []string) {
	ts.Check(os.Truncate(ts.MkAbs(args[0]), int64(len(ts.ReadFile(args[0]))-1)))
}

// gzip FILE writes FILE.gz.
func compress(ts *script, _ bool, args []string) {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, err := w.Write([]byte(ts.ReadFile(args[0])))
	ts.Check(errors.Join(err, w.Close()))
	ts.Check(os.WriteFile(ts.MkAbs(args[0]+".gz"), out.Bytes(), 0o600))
}

// await FILE TEXT waits until a file has the text.
func await(ts *script, _ bool, args []string) {
	for deadline := time.Now().Add(time.Minute); !strings.Contains(ts.ReadFile(args[0]), args[1]); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			ts.Fatalf("%s never had %q", args[0], args[1])
		}
	}
}

// boltdb PATH creates a database of package store/bbolt.
func boltdb(ts *script, _ bool, args []string) {
	db, err := bbolt.Open(ts.MkAbs(args[0]), 0o600, nil)
	ts.Check(err)
	ts.Check(db.Close())
}

// badgerdb FOLDER opens a database of package store/badger, and sets a key.
func badgerdb(ts *script, _ bool, args []string) {
	db, err := badger.Open(badger.DefaultOptions(ts.MkAbs(args[0])).WithLogger(nil))
	ts.Check(err)
	ts.Check(db.Update(func(txn *badger.Txn) error { return txn.Set([]byte("greeting"), []byte("hello")) }))
	ts.Check(db.Close())
}

// serve STORE FOLDER [data] opens a store as a service would, and sets $URL.
func serve(ts *script, _ bool, args []string) {
	s, err := new(app).open(context.Background(), ts.MkAbs(args[0]), writing)
	ts.Check(err)
	h, err := admin.New(s.eitherKind.(admin.Store), admin.Options{Token: "sesame", Locations: []string{ts.MkAbs(args[1])}, Data: len(args) > 2})
	ts.Check(err)
	mux := http.NewServeMux()
	mux.Handle("/admin/", http.StripPrefix("/admin", h))
	server := httptest.NewServer(mux)
	ts.Setenv("URL", server.URL+"/admin")
	ts.Defer(func() {
		server.Close()
		ts.Check(s.Close())
	})
}
