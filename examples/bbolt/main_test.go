package main

import (
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	bolt "github.com/ringshard/ringshard/store/bbolt"
)

func TestTheServiceGoesOnFromItsOwnBackup(t *testing.T) {
	serve := func(path string) func(method, url, body string) *httptest.ResponseRecorder {
		db := assert.Must(bolt.Open(path, 0o600, nil))(t)
		t.Cleanup(func() { assert.Is(t, db.Close(), nil) })
		return func(method, url, body string) *httptest.ResponseRecorder {
			response := httptest.NewRecorder()
			routes(db).ServeHTTP(response, httptest.NewRequest(method, url, strings.NewReader(body)))
			return response
		}
	}
	do := serve(filepath.Join(t.TempDir(), "notes.db"))
	do("POST", "/notes/ada", "one")
	do("POST", "/notes/bob", "gone")
	assert.Equal(t, do("DELETE", "/notes/bob", "").Code, 200)
	backup, restored := do("GET", "/backup", ""), filepath.Join(t.TempDir(), "backup.db")
	assert.Equal(t, backup.Header().Get("Content-Length"), strconv.Itoa(backup.Body.Len()))
	assert.Is(t, os.WriteFile(restored, backup.Body.Bytes(), 0o600), nil)

	do = serve(restored)
	assert.Equal(t, do("POST", "/notes/ada", "two").Body.String(), "2\n")
	assert.Equal(t, do("GET", "/notes/ada", "").Body.String(), "2 \"two\"\n1 \"one\"\n")
	assert.Equal(t, do("GET", "/notes/bob", "").Code, 404)
}
