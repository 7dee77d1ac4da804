package main

import (
	"bytes"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/effort"
)

func TestTheBadgerProgramRunsOnBothPackages(t *testing.T) {
	effort.Slow(t)
	args := []string{"-only=badger", "-keys=1000", "-runs=1", "-time=5ms", "-writers=4", "-dir", t.TempDir(), "-out", t.TempDir()}
	var table bytes.Buffer
	assert.Is(t, run(t.Context(), assert.Must(parse(args))(t), &table), nil)
	assert.Equal(t, strings.Count(table.String(), "\n  Badger "), strings.Count(table.String(), "A Badger program: "))
	assert.Equal(t, strings.Contains(table.String(), "store/badger on bolt ÷ this"), true)
}
