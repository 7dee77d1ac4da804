package pebble

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

// A rig is an open database and a model of it.
type rig struct {
	*testing.T
	*database
	dir     string
	model   map[string]string
	commits int
}

func newRig(t *testing.T) *rig { return newRigWith(t, backend.Config{}) }

func newRigWith(t *testing.T, c backend.Config) *rig {
	r := &rig{T: t, dir: filepath.Join(t.TempDir(), "bucket"), model: map[string]string{}}
	r.database = assert.Must(driver{}.Create(t.Context(), r.dir, c))(t).(*database)
	t.Cleanup(func() { _ = r.Close() })
	r.apply(nil, r.puts("a", 1))
	return r
}

const large = 300 // puts, which are enough to be ingested

// puts returns n puts under a prefix, and one above topKeys, with values that no other commit has.
func (r *rig) puts(prefix string, n int) (ops []backend.Op) {
	r.commits++
	value := make([]byte, 4<<10)
	_, _ = rand.NewChaCha8([32]byte{byte(r.commits)}).Read(value) // it cannot fail
	for i := range n {
		ops = append(ops, backend.Op{Key: fmt.Appendf(nil, "%s%03d", prefix, i), Value: value})
	}
	return append(ops, backend.Op{Key: topKeys, Value: value[:8]})
}

func (r *rig) after(ranges []backend.Range, ops []backend.Op) map[string]string {
	model := maps.Clone(r.model)
	for _, gone := range ranges {
		maps.DeleteFunc(model, func(key, _ string) bool { return gone.Contains([]byte(key)) })
	}
	for _, op := range ops {
		model[string(op.Key)] = string(op.Value)
	}
	return model
}

// apply commits, and reports whether that was by ingestion.
func (r *rig) apply(ranges []backend.Range, ops []backend.Op) bool {
	r.Helper()
	before := r.db.Metrics().Ingest.Count
	assert.Is(r, r.ApplyRanges(r.Context(), ranges, ops), nil)
	r.model = r.after(ranges, ops)
	return r.db.Metrics().Ingest.Count > before
}

// killed returns a copy of the folder as it is now, without the files that have these prefixes.
func (r *rig) killed(without ...string) string {
	files := readFolder(r.T, r.dir)
	for last := map[string]string(nil); !maps.Equal(files, last); { // a compaction may be running
		files, last = readFolder(r.T, r.dir), files
	}
	dir := r.TempDir()
	for name, data := range files {
		if !slices.ContainsFunc(without, func(prefix string) bool { return strings.HasPrefix(name, prefix) }) {
			assert.Is(r, os.WriteFile(filepath.Join(dir, name), []byte(data), 0o600), nil)
		}
	}
	return dir
}

func readFolder(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	for _, entry := range assert.Must(os.ReadDir(dir))(t) {
		if data, err := os.ReadFile(filepath.Join(dir, entry.Name())); !os.IsNotExist(err) {
			files[entry.Name()] = string(assert.Must(data, err)(t))
		}
	}
	return files
}

func (r *rig) contents(dir string, c backend.Config) map[string]string {
	r.Helper()
	b, found := assert.Must(driver{}.Open(r.Context(), dir, c))(r), map[string]string{}
	assert.Is(r, b.Scan(r.Context(), backend.Range{}, func(key, value []byte) bool { found[string(key)] = string(value); return true }), nil)
	assert.Is(r, b.Close(), nil)
	return found
}

func TestACommitThatFitsAMemTableIsIngestedOnlyIfLargeAndIntoAnEmptyRange(t *testing.T) {
	r := newRigWith(t, backend.Config{Memory: 32 << 20})
	assert.Equal(t, r.apply(nil, r.puts("b", large)), true)
	assert.Equal(t, r.apply(nil, r.puts("b", large)), false)
	assert.Equal(t, r.apply(nil, r.puts("c", 10)), false)
	backwards := r.puts("d", large)
	slices.Reverse(backwards)
	assert.Equal(t, r.apply(nil, backwards), false)
	assert.Equal(t, r.apply(nil, r.puts("e", large)[:large]), true)
	assert.Is(t, r.Close(), nil)
	assert.Equal(t, maps.Equal(r.contents(r.dir, backend.Config{}), r.model), true)
}

func TestOverwritesThatAreTooLargeForAMemTableAreIngestedAndWinOverOlderVersions(t *testing.T) {
	r := newRig(t)
	check := func() {
		t.Helper()
		assert.Equal(t, maps.Equal(r.contents(r.killed(), backend.Config{}), r.model), true)
		assert.Equal(t, maps.Equal(r.contents(r.killed("MANIFEST"), backend.Config{ReadOnly: true, Salvage: true}), r.model), true)
	}
	assert.Equal(t, r.apply(nil, r.puts("b", 20)), false)
	assert.Equal(t, r.apply(nil, r.puts("b", 90)), true) // over the log
	check()
	r.compactAll()
	assert.Equal(t, r.apply(nil, r.puts("b", 80)), true) // over a compacted table
	assert.Equal(t, r.apply(nil, r.puts("b", 70)), true) // over an ingested one
	assert.Equal(t, r.apply(nil, r.puts("b", 5)), false)
	check()
}

func TestAnIngestedTableIsWatchedLikeAnyOther(t *testing.T) {
	r := newRig(t)
	r.apply(nil, r.puts("b", large))
	for _, path := range assert.Must(filepath.Glob(filepath.Join(r.dir, "*.sst")))(t) {
		if info, err := os.Stat(path); err == nil && info.Size() > minIngest {
			assert.Is(t, os.Remove(path), nil)
		}
	}
	assert.Is(t, r.CheckFiles(t.Context()), backend.ErrCorrupt)
}

func TestASalvageWithoutTheManifestOrdersIngestedVersions(t *testing.T) {
	r := newRig(t)
	r.apply(nil, r.puts("b", 20))
	r.apply([]backend.Range{{Start: []byte("b"), End: []byte("c")}}, r.puts("a", 1))
	// The table is put beside the log by hand, since a compaction could soon merge the two.
	dir, ops := r.killed("MANIFEST"), r.puts("b", large)
	assert.Is(t, r.writeDraft(filepath.Join(dir, "000001.sst"), ops), nil)
	assert.Equal(t, r.apply(nil, ops), true)
	salvage := backend.Config{ReadOnly: true, Salvage: true}
	assert.Equal(t, maps.Equal(r.contents(dir, salvage), r.model), true)

	assert.Is(t, r.Reclaim(t.Context()), nil)
	stamp := r.sequencer.next
	r.apply(nil, r.puts("b", 5))
	assert.Equal(t, r.sequencer.next, stamp+6) // so it was the number that Pebble gave the next write
	assert.Equal(t, maps.Equal(r.contents(r.killed("MANIFEST"), salvage), r.model), true)
}

func TestASalvageWithoutTheManifestReplaysNoFlushedLog(t *testing.T) {
	r := newRig(t)
	for range 3 { // logs that follow each other fast are the ones that would be left over
		r.apply([]backend.Range{{Start: []byte("b"), End: []byte("c")}}, r.puts("b", 0))
		assert.Must(r.db.AsyncFlush())(t)
	}
	r.apply(nil, r.puts("b", large))
	assert.Is(t, r.db.Compact(t.Context(), []byte("a"), []byte("z"), false), nil)
	assert.Is(t, r.Close(), nil)
	salvaged := r.contents(r.killed("MANIFEST"), backend.Config{ReadOnly: true, Salvage: true})
	assert.Equal(t, maps.Equal(salvaged, r.model), true)
	assert.Equal(t, len(assert.Must(filepath.Glob(filepath.Join(r.dir, "*.log")))(t)), 1)
}

// cutManifest takes a folder's manifest back to an earlier one, as damage could, and puts back the tables that it lists.
func cutManifest(t *testing.T, dir, earlier string) {
	for name, data := range readFolder(t, earlier) {
		if isCatalog(name) || isTable(name) {
			assert.Is(t, os.WriteFile(filepath.Join(dir, name), []byte(data), 0o600), nil)
		}
	}
}

func TestAnIngestionThatTheManifestLacksIsDroppedOnlyIfAKillExplainsIt(t *testing.T) {
	r := newRig(t)
	assert.Is(t, r.flush(t.Context()), nil)
	r.sequencer.logged = false
	before, model := r.killed(), r.model
	r.apply(nil, r.puts("b", large))
	unacknowledged, acknowledged := r.killed("ACKNOWLEDGED"), r.killed()
	cutManifest(t, unacknowledged, before)
	cutManifest(t, acknowledged, before)
	assert.Equal(t, maps.Equal(r.contents(unacknowledged, backend.Config{}), model), true)
	assert.Is(t, assert.ErrorOf(driver{}.Open(t.Context(), acknowledged, backend.Config{})), backend.ErrCorrupt)

	r.apply(nil, r.puts("c", large))
	followed := r.killed("ACKNOWLEDGED")
	cutManifest(t, followed, before)
	assert.Is(t, assert.ErrorOf(driver{}.Open(t.Context(), followed, backend.Config{})), backend.ErrCorrupt, "does not list")
}

// A compaction that ends during a flush or an ingestion leaves an edit whose counters cover those too.
func TestNoEditOfTheManifestCanBeLostUnnoticed(t *testing.T) {
	r := newRig(t)
	r.apply(nil, r.puts("b", large))
	r.compactAll()
	r.apply(nil, r.puts("c", 1))
	assert.Is(t, r.Close(), nil)
	for range 2 { // and then with the manifest that an Open has written
		name := filepath.Base(slices.Max(assert.Must(filepath.Glob(filepath.Join(r.dir, "MANIFEST-*")))(t)))
		whole := []byte(readFolder(t, r.dir)[name])
		for n := 1; n < 20; n += 9 {
			for _, damaged := range [][]byte{whole[:len(whole)-n], slices.Concat(whole[:len(whole)-n], bytes.Repeat([]byte{0xa5}, n))} {
				dir := r.killed()
				assert.Is(t, os.WriteFile(filepath.Join(dir, name), damaged, 0o600), nil)
				before := readFolder(t, dir)
				assert.Is(t, assert.ErrorOf(driver{}.Open(t.Context(), dir, backend.Config{})), backend.ErrCorrupt, "cut short after byte")
				assert.Equal(t, maps.Equal(readFolder(t, dir), before), true)
				if n == 1 {
					assert.Equal(t, maps.Equal(r.contents(dir, backend.Config{ReadOnly: true, Salvage: true}), r.model), true)
				}
			}
		}
		assert.Equal(t, maps.Equal(r.contents(r.dir, backend.Config{}), r.model), true)
	}
}

// A faultyFS calls before ahead of each change that an ingestion makes by a file's name, and of each sync of a draft.
type faultyFS struct {
	vfs.FS
	before func() error
}

func (f faultyFS) Rename(from, to string) error {
	if err := f.before(); err != nil {
		return err
	}
	return f.FS.Rename(from, to)
}

func (f faultyFS) Create(path string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if !strings.HasPrefix(filepath.Base(path), "draft") {
		return f.FS.Create(path, category)
	}
	if err := f.before(); err != nil {
		return nil, err
	}
	made, err := f.FS.Create(path, category)
	return faultyFile{made, f.before}, err
}

type faultyFile struct {
	vfs.File
	before func() error
}

func (f faultyFile) SyncData() error {
	if err := f.before(); err != nil {
		return err
	}
	return f.File.SyncData()
}

func TestAnIngestionIsWholeOrAbsentAfterAKillOrAFailureAtEachCall(t *testing.T) {
	for n := 1; ; n++ {
		r, calls, killed := newRig(t), 0, ""
		assert.Is(t, r.flush(t.Context()), nil)
		r.sequencer.logged = false
		r.db.TestOnlyWaitForCleaning() // which reads the field that is set next
		r.files.FS = faultyFS{r.files.FS, func() error {
			if calls++; calls != n {
				return nil
			}
			killed = r.killed()
			return syscall.ENOSPC
		}}
		ops := r.puts("b", large)
		err := r.Apply(t.Context(), ops)
		if calls < n {
			assert.Is(t, err, nil)
			assert.Equal(t, calls, 6) // for each table: create, sync and rename
			return
		}
		assert.Equal(t, maps.Equal(r.contents(killed, backend.Config{}), r.model), true)
		assert.Equal(t, len(assert.Must(filepath.Glob(filepath.Join(killed, "draft*")))(t)), 0)
		if err == nil { // Pebble copies a draft that it cannot rename
			r.model = r.after(nil, ops)
		} else {
			assert.Is(t, err, backend.ErrNoSpace)
		}
		r.apply(nil, r.puts("c", 1))
		assert.Equal(t, maps.Equal(r.contents(r.killed(), backend.Config{}), r.model), true)
		assert.Equal(t, len(assert.Must(filepath.Glob(filepath.Join(r.dir, "draft*")))(t)), 0)
	}
}

func TestNoTableHoldsKeysOnBothSidesOfTopKeys(t *testing.T) {
	r := newRig(t)
	assert.Is(t, r.flush(t.Context()), nil)
	tables := slices.Concat(assert.Must(r.db.SSTables())(t)...)
	assert.Equal(t, len(tables), 2)
	for _, table := range tables {
		assert.Equal(t, bytes.Equal(table.Smallest.UserKey, topKeys), bytes.Equal(table.Largest.UserKey, topKeys))
	}
}
