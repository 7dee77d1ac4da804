package main

import (
	"testing"

	"github.com/ringshard/ringshard/internal/expect"
	"github.com/ringshard/ringshard/internal/servertest"
	"github.com/ringshard/ringshard/store"
)

func TestTheStoreGrowsOntoTwoServersAndComesBack(t *testing.T) {
	first, second, dir := servertest.StartPostgres(t), servertest.StartPostgres(t), t.TempDir()
	expect.Is(t, run(t.Context(), dir, []string{first.URL(""), second.URL("")}), nil)
	first.Kill()
	second.Kill()
	s := expect.Must(store.Open(t.Context(), dir, nil))(t)
	expect.Equal(t, expect.Must(s.Verify(t.Context()))(t).Keys, keys)
	expect.Is(t, s.Close(), nil)
}
