package standin

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
)

func TestACompactionThatReplacesItsSourceFreesItAndKeepsTheOriginal(t *testing.T) {
	at := newRoot(t)
	path, next, elsewhere, readOnly := at("x/a"), at("x/next"), small(), small()
	elsewhere.Locations, readOnly.ReadOnly = []string{at("shards")}, true
	ok(t, os.WriteFile(path, []byte("v"), 0o600))
	for _, options := range []store.Options{elsewhere, readOnly, readOnly} {
		compact(t, path, next, options)
		ok(t, os.Rename(next, path))
	}
	assert.Equal(t, read(t, path), "v")
	assert.Equal(t, beside(t, path)+beside(t, at("shards/x")), "a a/")
	assert.Equal(t, string(assert.Must(os.ReadFile(filepath.Join(folderOf(t, path), OriginalName)))(t)), "v")

	compact(t, path, at(otherDisk+"/next"), small())
	copyBytes(t, at(otherDisk+"/next"), path)
	ok(t, os.Remove(at(otherDisk+"/next")))
	assert.Equal(t, read(t, path), "v")
	assert.Equal(t, beside(t, path), "a a/")

	compact(t, path, next, small())
	ok(t, os.Rename(next, path))
	killOpening(t, path, Condemned)
	assert.Equal(t, read(t, path), "v")
	assert.Equal(t, beside(t, path), "a a/")
}

func TestAFolderThatAMarkerMayNeedIsNotFreed(t *testing.T) {
	at := newRoot(t)
	for name, keep := range map[string]func(path string) (kept string){
		"renamed": func(path string) string { ok(t, os.Rename(path, at("far/renamed"))); return at("far/renamed") },
		"linked":  func(path string) string { ok(t, os.Link(path, at("far/linked"))); return at("far/linked") },
		"copied":  func(path string) string { copyBytes(t, path, path+".copy"); return path + ".copy" },
	} {
		path := write(t, at(name+"/a"), "old")
		folder := folderOf(t, path)
		compact(t, path, path+".next", small())
		kept := keep(path)
		ok(t, os.Rename(path+".next", path))
		write(t, path, "new")
		assert.Equal(t, len(Leftovers(filepath.Dir(path))), 0)
		assert.Says(t, Free(folder, small()), "remove that file first")
		assert.Equal(t, read(t, kept), "old")
	}
}

func TestASourceThatWasRenamedAsideIsFreedOnceThatNameIsRemoved(t *testing.T) {
	at := newRoot(t)
	compact(t, write(t, at("a"), "v"), at("next"), small())
	ok(t, os.Rename(at("a"), at("old")), os.Rename(at("next"), at("a")))
	read(t, at("a"))
	ok(t, os.Remove(at("old")))
	read(t, at("a"))
	assert.Equal(t, beside(t, at("a")), "a a/")
}

func TestADatabaseThatCannotBeOpenedFreesNothing(t *testing.T) {
	at := newRoot(t)
	old := folderOf(t, write(t, at("a"), "v"))
	compact(t, at("a"), at("next"), small())
	ok(t, os.Remove(filepath.Join(folderOf(t, at("next")), manifestName)), os.Rename(at("next"), at("a")))
	assert.Is(t, refusal(at("a")), store.ErrCorrupt)
	assert.Equal(t, IsStore(old), true)
}

func TestAnyOtherFolderIsReportedAndFreedOnRequest(t *testing.T) {
	at := newRoot(t)
	for name, replace := range map[string]func(path, next string) (opened string){
		"removed":       func(path, _ string) string { ok(t, os.Remove(path)); return path },
		"not compacted": func(path, next string) string { ok(t, os.Rename(write(t, next, "v"), path)); return path },
		"written since": func(path, next string) string {
			compact(t, path, next, small())
			ok(t, os.Rename(next, write(t, path, "later")))
			return path
		},
		"not replaced": func(path, next string) string {
			compact(t, path, next, small())
			ok(t, os.Remove(path))
			return next
		},
	} {
		path, options := write(t, at(name+"/a"), "v"), small()
		folder, log := folderOf(t, path), new(strings.Builder)
		options.Logger = slog.New(slog.NewTextHandler(log, nil))
		opened := replace(path, path+".next")
		ok(t, assert.Must(open(opened, options))(t).Close())
		assert.Equal(t, strings.Contains(log.String(), folder), true)
		assert.Equal(t, Leftovers(filepath.Dir(path))[0].Folder, folder)

		inUse := assert.Must(store.Open(background, folder, &store.Options{ReadOnly: true}))(t)
		assert.Is(t, Free(folder, small()), store.ErrLocked)
		ok(t, inUse.Close(), Free(folder, small()))
		assert.Equal(t, beside(t, path), filepath.Base(opened)+" "+filepath.Base(opened)+"/")
	}
}
