package main

import (
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/servertest"
	"github.com/ringshard/ringshard/store"
)

func TestTheStoreGrowsOntoTwoServersAndComesBack(t *testing.T) {
	first, second, dir := servertest.StartPostgres(t), servertest.StartPostgres(t), t.TempDir()
	assert.Is(t, run(t.Context(), dir, []string{first.URL(""), second.URL("")}), nil)
	first.Kill()
	second.Kill()
	s := assert.Must(store.Open(t.Context(), dir, nil))(t)
	assert.Equal(t, assert.Must(s.Verify(t.Context()))(t).Keys, keys)
	assert.Is(t, s.Close(), nil)
}
