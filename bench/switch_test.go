package main

import (
	"bytes"
	"io"
	"log"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestBothPackagesGiveTheSwitchExperimentWhatItExpects(t *testing.T) {
	log.SetOutput(io.Discard)
	c := assert.Must(parse([]string{"-only=switch", "-keys=1000", "-runs=1", "-time=1ms", "-dir", t.TempDir(), "-out", t.TempDir()}))(t)
	var table bytes.Buffer
	assert.Is(t, run(t.Context(), c, &table), nil)
	assert.Equal(t, strings.Count(table.String(), "×"), 14)
}
