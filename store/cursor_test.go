package store_test

import (
	"testing"

	"github.com/ringshard/ringshard/store"
)

func FuzzOnlyACursorThatTheStoreGaveIsAccepted(f *testing.F) {
	s := must(store.Open(ctx, f.TempDir(), &store.Options{Buckets: 1, Tokens: 1, Engine: "memory"}))(f)
	f.Cleanup(func() { is(f, s.Close(), nil) })
	f.Add(s.Cursor([]byte("key")))
	f.Add(s.Cursor([]byte("key")) + "\n")
	f.Add("AQ")
	f.Fuzz(func(t *testing.T, text string) {
		if key, err := s.ParseCursor(text); err == nil {
			equal(t, s.Cursor(key), text)
		}
		if text != "" && len(text) <= store.MaxKeySize {
			equal(t, string(must(s.ParseCursor(s.Cursor([]byte(text))))(t)), text)
		}
	})
}
