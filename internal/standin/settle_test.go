package standin

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/store"
)

func TestTheDataFollowsItsMarkerWhereverAMoveIsKilled(t *testing.T) {
	at := newRoot(t)
	for _, step := range []Step{Brought, Linked, Renewed} {
		from, to := write(t, at(string(step)+"/tmp/a.tmp"), "v"), at(string(step)+"/live/a")
		ok(t, os.Rename(from, to))
		killOpening(t, to, step)
		assert.Equal(t, len(Leftovers(filepath.Dir(to))), 0)
		last := at(string(step) + "/last/b")
		ok(t, os.Rename(to, last))
		assert.Equal(t, read(t, last), "v")
		assert.Equal(t, beside(t, from)+beside(t, to)+beside(t, last), "b b/")
	}
}

func TestTheDataIsCopiedFromAnotherDiskWhereverThatIsKilled(t *testing.T) {
	at := newRoot(t)
	for _, step := range []Step{"", Copied, Brought, Condemned, Renewed} {
		from, to, options := at(filepath.Join(string(step), otherDisk, "next")), at(string(step)+"/live/a"), small()
		options.Buckets, options.Locations = 2, []string{at(string(step) + "/shards")}
		db := assert.Must(open(from, options))(t)
		ok(t, db.Put(background, key, []byte("v")), db.Close())
		copyBytes(t, from, to)
		assert.Says(t, refusal(to), "is a copy of the marker")
		if ok(t, os.Remove(from)); step != "" {
			killOpening(t, to, step)
		}
		db = assert.Must(open(to, options))(t)
		assert.Equal(t, string(assert.Must(db.Get(background, key))(t)), "v")
		ok(t, db.Close())
		assert.Equal(t, beside(t, from)+beside(t, to), "a a/")
	}
}

func TestAMarkerFindsAFolderWhoseParentWasRenamedButNoBackup(t *testing.T) {
	at := newRoot(t)
	staged := write(t, at("x/snap.tmp/deep/er/still/more/a"), "old")
	ok(t, os.CopyFS(at("x/backup"), os.DirFS(at("x/snap.tmp"))))
	write(t, staged, "new")
	ok(t, os.Rename(at("x/snap.tmp"), at("x/snap")), os.Rename(at("x/snap/deep/er/still/more/a"), at("y/a")))
	assert.Equal(t, read(t, at("y/a")), "new")

	folder := folderOf(t, at("y/a"))
	ok(t, os.CopyFS(at("y/saved/"+filepath.Base(folder)), os.DirFS(folder)), os.RemoveAll(folder))
	assert.Is(t, refusal(at("y/a")), store.ErrCorrupt, "that folder or a copy of it")
}

func TestAnOlderCopyOfTheFolderIsNeverTakenForTheMarkersOwn(t *testing.T) {
	at := newRoot(t)
	for name, putBack := range map[string]func(from, to string){
		"renamed": func(from, to string) { ok(t, os.Rename(from, to)) },
		"copied":  func(from, to string) { copyBytes(t, from, to); ok(t, os.Remove(from)) },
	} {
		live := write(t, at(name+"/live/a"), "old")
		stale := folderOf(t, live)
		ok(t, os.CopyFS(at(name+"/work"), os.DirFS(at(name+"/live"))))
		putBack(write(t, at(name+"/work/a"), "new"), live)
		assert.Says(t, refusal(live), "move away", stale)
		ok(t, os.RemoveAll(stale))
		assert.Equal(t, read(t, live), "new")
	}
}

func TestACopyOfAMarkerDoesNotTakeTheFolderOfOneThatWasRenamed(t *testing.T) {
	at := newRoot(t)
	copyBytes(t, write(t, at("a"), "v"), at("copy"))
	ok(t, os.Rename(at("a"), at("b")))
	assert.Says(t, refusal(at("copy")), "is a copy of the marker", at("b"))
	assert.Equal(t, read(t, at("b")), "v")
}

func TestLinksLeadToOneDatabaseOrAreRefused(t *testing.T) {
	at := newRoot(t)
	ok(t, os.Link(write(t, at("x/a"), "first"), at("x/b")), os.Symlink(at("x/a"), at("y/soft")))
	write(t, at("x/b"), "second")
	assert.Equal(t, read(t, at("x/a"))+read(t, at("y/soft")), "secondsecond")
	assert.Equal(t, marker.SameFile(at("x/a"), at("x/b")), true)

	ok(t, os.Link(at("x/a"), at("y/hard")))
	assert.Says(t, refusal(at("y/hard")), "hard link")
	ok(t, os.Remove(at("x/a")), os.Remove(at("x/b")))
	assert.Equal(t, read(t, at("y/hard")), "second")

	ok(t, os.WriteFile(at("z/a"), []byte("original"), 0o600), os.Link(at("z/a"), at("z/b")))
	assert.Says(t, refusal(at("z/a")), "hard link", "unchanged")
	assert.Equal(t, beside(t, at("z/a")), "a b")
}

func TestAMarkerThatIsOverwrittenWhereItStandsIsAnotherDatabase(t *testing.T) {
	at := newRoot(t)
	for i, content := range []string{"", "restored"} {
		ok(t, os.WriteFile(write(t, at("a"), "v"), []byte(content), 0o600))
		assert.Equal(t, read(t, at("a")), content)
		assert.Equal(t, len(Leftovers(at("."))), i+1)
	}
}

func TestAKilledCreationLeavesNoFileBesideTheDatabases(t *testing.T) {
	at := newRoot(t)
	for _, step := range []Step{Drafted, Filled, Kept, Placed} {
		path := at(string(step) + "/a")
		ok(t, os.WriteFile(path, []byte("original"), 0o600))
		killOpening(t, path, step)
		for _, entry := range assert.Must(os.ReadDir(filepath.Dir(path)))(t) {
			assert.Equal(t, entry.IsDir(), entry.Name() != "a")
		}
		assert.Equal(t, read(t, path), "original")
		assert.Equal(t, beside(t, path), "a a/")
	}
}

func TestNoFileOfADataFolderIsTakenForADatabase(t *testing.T) {
	at := newRoot(t)
	ok(t, os.WriteFile(at("a"), []byte("original"), 0o600))
	folder := folderOf(t, write(t, at("a"), "v"))
	for _, entry := range assert.Must(os.ReadDir(folder))(t) {
		assert.Says(t, refusal(filepath.Join(folder, entry.Name())), "a part of the data")
	}
}

func TestTheLongestNameIsADatabaseToo(t *testing.T) {
	at := newRoot(t)
	first, second := at(strings.Repeat("n", 255)), at(strings.Repeat("n", 254)+"2")
	ok(t, os.Rename(write(t, first, "v"), second))
	write(t, first, "other")
	assert.Equal(t, read(t, second)+read(t, first), "vother")
}

func TestRenamingAFolderAboveAnOpenDatabaseLosesNoWrite(t *testing.T) {
	at := newRoot(t)
	db := assert.Must(open(at("tmp/a"), small()))(t)
	ok(t, db.Put(background, key, []byte("v")))
	old := filepath.Dir(at("tmp/a"))
	ok(t, os.Rename(old, at("live")))
	for _, err := range []error{db.Put(background, []byte("later"), nil), db.Close()} {
		assert.Says(t, err, "open it where it is now")
		assert.Equal(t, strings.Contains(err.Error(), "damaged"), false)
	}
	assert.Equal(t, read(t, at("live/a")), "v")
	assert.Equal(t, exists(old), false)
}
