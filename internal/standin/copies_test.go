package standin

import (
	"os"
	"testing"

	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
)

// change is write for a library that notes its writes. It calls meanwhile before it closes.
func change(t *testing.T, path, value string, meanwhile func()) {
	t.Helper()
	db := assert.Must(open(path, small()))(t)
	db.place.NoteWrite()
	ok(t, db.Put(background, key, []byte(value)))
	meanwhile()
	ok(t, db.Close())
}

func TestACopyThatIsPutBackAfterAWriteIsRefused(t *testing.T) {
	at, readOnly := newRoot(t), small()
	readOnly.ReadOnly = true
	for name, putBack := range map[string]func(from, to string){
		"renamed": func(from, to string) { ok(t, os.Rename(from, to)) },
		"copied":  func(from, to string) { copyBytes(t, from, to) },
	} {
		path, early, late := write(t, at(name+"/a"), "old"), at(name+"/early"), at(name+"/late")
		copyBytes(t, path, early)
		change(t, path, "new", func() { copyBytes(t, path, late) })
		for _, saved := range []string{early, late} {
			putBack(saved, path)
			assert.Says(t, refusal(path), "old copy", "MARKER-EDITION")
			assert.Says(t, assert.ErrorOf(open(path, readOnly)), "old copy")
		}
		ok(t, os.Remove(marker.Folder(folderOf(t, path)).Path("MARKER-EDITION")))
		assert.Equal(t, read(t, path), "new")
	}
}

func TestAnEditionOutlivesRenamesAndCopiesThatLoseNothing(t *testing.T) {
	at := newRoot(t)
	change(t, at("x/a"), "old", func() {})
	copyBytes(t, at("x/a"), at("saved"))
	read(t, at("x/a"))
	ok(t, os.Rename(at("saved"), at("x/a")), os.CopyFS(at("whole"), os.DirFS(at("x"))), os.Rename(at("x/a"), at("y/b")))
	change(t, at("y/b"), "new", func() { ok(t, os.Rename(at("y/b"), at("y/c"))) })
	assert.Equal(t, read(t, at("y/c"))+read(t, at("y/c"))+read(t, at("whole/a")), "newnewold")

	change(t, at("y/c"), "lost", func() { ok(t, os.WriteFile(at("y/c"), []byte("restored"), 0o600)) })
	assert.Equal(t, read(t, at("y/c")), "restored")
}

func TestACopyElsewhereDoesNotTakeTheFolderOfAMarkerThatWasMovedAway(t *testing.T) {
	at := newRoot(t)
	copyBytes(t, write(t, at("x/a"), "v"), at("scratch/a"))
	ok(t, os.Rename(at("x/a"), at("y/a")))
	assert.Says(t, refusal(at("scratch/a")), "is a copy of the marker")
	ok(t, os.RemoveAll(at("scratch")))
	assert.Equal(t, read(t, at("y/a")), "v")
}

func TestACopyInAFolderOfBackupsOutlivesACompaction(t *testing.T) {
	at := newRoot(t)
	path := write(t, at("x/a"), "old")
	folder := folderOf(t, path)
	copyBytes(t, path, at("x/backups/monday/a"))
	compact(t, path, at("x/next"), small())
	ok(t, os.Rename(at("x/next"), path))
	write(t, path, "new")
	assert.Says(t, Free(folder, small()), at("x/backups/monday/a"))
	assert.Equal(t, read(t, at("x/backups/monday/a")), "old")
}

func TestACopyWhoseFolderACompactionHasFreedNamesWhereTheDataIs(t *testing.T) {
	at := newRoot(t)
	copyBytes(t, write(t, at("x/a"), "v"), at("far/a"))
	compact(t, at("x/a"), at("x/next"), small())
	ok(t, os.Rename(at("x/next"), at("x/a")))
	read(t, at("x/a"))
	heir := folderOf(t, at("x/a"))
	copyBytes(t, at("far/a"), at("x/a"))
	assert.Is(t, refusal(at("x/a")), store.ErrCorrupt, heir)
}

func TestTwoDatabasesCanSwapNames(t *testing.T) {
	at := newRoot(t)
	compact(t, write(t, at("a"), "first"), at("b"), small())
	write(t, at("b"), "second")
	for _, want := range []string{"secondfirst", "firstsecond"} {
		ok(t, os.Rename(at("a"), at("c")), os.Rename(at("b"), at("a")), os.Rename(at("c"), at("b")))
		assert.Equal(t, read(t, at("a"))+read(t, at("b")), want)
	}
}

func TestFreeingACopyOfAFolderLeavesTheShardsThatItShares(t *testing.T) {
	at, options := newRoot(t), small()
	options.Locations = []string{at("shards")}
	db := assert.Must(open(at("x/a"), options))(t)
	ok(t, db.Put(background, key, []byte("v")), db.Close(), os.CopyFS(at("copy"), os.DirFS(at("x"))), os.Remove(at("copy/a")))
	leftover := Leftovers(at("copy"))[0].Folder
	assert.Says(t, Free(leftover, small()), "elsewhere")
	ok(t, os.Rename(at("x"), at("renamed")))
	assert.Says(t, Free(leftover, small()), "elsewhere")
	assert.Equal(t, read(t, at("renamed/a")), "v")
}
