package pebble

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func (r *rig) compactAll() {
	assert.Is(r, r.db.Compact(r.Context(), []byte("a"), bytes.Repeat(topKeys, 2), false), nil)
	r.db.TestOnlyWaitForCleaning()
}

func TestASalvageWithoutTheManifestReadsNoReplacedTable(t *testing.T) {
	r := newRig(t)
	r.apply(nil, r.puts("b", 20))
	assert.Is(t, r.flush(t.Context()), nil)
	reader := assert.Must(r.db.NewIter(nil))(t) // keeps the tables of this moment, and no later ones
	defer func() { assert.Is(t, reader.Close(), nil) }()
	for _, kept := range []int{10, 5} {
		r.apply([]backend.Range{{Start: []byte("b"), End: []byte("c")}}, r.puts("b", kept))
		r.compactAll()
		salvaged := r.contents(r.killed("MANIFEST"), backend.Config{ReadOnly: true, Salvage: true})
		assert.Equal(t, maps.Equal(salvaged, r.model), true)
	}
}

func TestASalvageReadsReplacedTablesIfWhatReplacedThemIsLost(t *testing.T) {
	r := newRig(t)
	r.apply(nil, r.puts("b", 20))
	assert.Is(t, r.flush(t.Context()), nil)
	reader := assert.Must(r.db.NewIter(nil))(t)
	defer func() { assert.Is(t, reader.Close(), nil) }()
	r.apply(nil, r.puts("b", 1))
	r.compactAll()
	var outputs []string
	for _, table := range slices.Concat(assert.Must(r.db.SSTables())(t)...) {
		outputs = append(outputs, table.FileNum.String())
	}
	salvaged := r.contents(r.killed(outputs...), backend.Config{ReadOnly: true, Salvage: true})
	assert.Equal(t, salvaged["b019"] == r.model["b019"], true)
}

func TestNoTableInUseIsListedAsReplaced(t *testing.T) {
	r := newRig(t)
	table := []pebble.LevelInfo{{Tables: []pebble.TableInfo{{FileNum: 7777}}}}
	r.files.noteReplaced(pebble.CompactionInfo{Input: table, Output: table[0]})
	r.files.noteReplaced(pebble.CompactionInfo{Input: table, Err: os.ErrClosed})
	assert.Equal(t, len(assert.Must(readReplaced(r.files.folder))(t)), 0)

	r.files.noteReplaced(pebble.CompactionInfo{Input: table})
	assert.Equal(t, len(assert.Must(readReplaced(r.files.folder))(t)), 1)
	path := filepath.Join(r.dir, replacedName)
	assert.Is(t, os.WriteFile(path, bytes.Replace(assert.Must(os.ReadFile(path))(t), []byte("7.sst"), []byte("6.sst"), 1), 0o600), nil)
	assert.Equal(t, len(assert.Must(readReplaced(r.files.folder))(t)), 0)

	r.files.health.fail(os.ErrClosed)
	r.files.noteReplaced(pebble.CompactionInfo{Input: table})
	assert.Equal(t, len(assert.Must(readReplaced(r.files.folder))(t)), 0)
}
