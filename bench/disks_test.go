package main

import (
	"bytes"
	"encoding/xml"
	"io"
	"log"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func runOnDisks(t *testing.T, args ...string) (table string) {
	log.SetOutput(io.Discard)
	out := t.TempDir()
	c := assert.Must(parse(append(args, "-only=disks", "-keys=1000", "-runs=1", "-dir", t.TempDir(), "-out", out)))(t)
	var printed bytes.Buffer
	assert.Is(t, run(t.Context(), c, &printed), nil)
	assert.Is(t, xml.Unmarshal(assert.Must(os.ReadFile(filepath.Join(out, "disks.svg")))(t), &struct{}{}), nil)
	return printed.String()
}

func TestSimulatedDisksAreSaidToBe(t *testing.T) {
	table := runOnDisks(t, "-counts=8")
	for _, row := range []string{"Verify (simulated disks)", "onto new disks (simulated disks)", "the work of the busiest"} {
		assert.Equal(t, strings.Contains(table, row), true)
	}
}

func TestGivenFoldersAreLeftAsTheyWere(t *testing.T) {
	a, b := t.TempDir(), t.TempDir()
	table := runOnDisks(t, "-disk", a, "-disk", b)
	assert.Equal(t, strings.Contains(table, "2 disks ÷ this") && !strings.Contains(table, "simulated"), true)
	assert.Equal(t, len(assert.Must(os.ReadDir(a))(t))+len(assert.Must(os.ReadDir(b))(t)), 0)
	assert.Says(t, assert.ErrorOf(parse([]string{"-only=disks", "-disk", a, "-counts=2"})), "give more")
}
