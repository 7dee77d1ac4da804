package main

import (
	"io"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestVisitsAddUpFromRunToRun(t *testing.T) {
	dir, out := t.TempDir(), new(strings.Builder)
	assert.Is(t, run(io.Discard, dir, []string{"bob", "ada"}), nil)
	assert.Is(t, run(out, dir, []string{"ada"}), nil)
	assert.Equal(t, out.String(), "ada: 2\nbob: 1\n")
}
