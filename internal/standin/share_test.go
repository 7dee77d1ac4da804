package standin

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/rebalance"
)

func TestTheDataHasTheModeOfItsMarker(t *testing.T) {
	at := newRoot(t)
	expect := func(file, folder fs.FileMode) {
		t.Helper()
		for _, top := range []string{folderOf(t, at("a")), at("shards")} {
			ok(t, filepath.Walk(top, func(path string, info fs.FileInfo, err error) error {
				want := map[bool]fs.FileMode{false: file, true: folder}[info.IsDir()]
				if info.Mode().Perm() != want && !strings.HasPrefix(info.Name(), "ringshard-home-") && (path != at("shards") || file != 0o600) {
					t.Errorf("%s has the mode %v, want %v", path, info.Mode(), want)
				}
				return err
			}))
		}
	}
	ok(t, os.WriteFile(at("a"), nil, 0o600), os.Chmod(at("a"), 0o640))
	db := assert.Must(open(at("a"), small()))(t)
	assert.Must(db.Resize(background, 3, &rebalance.Options{Locations: []string{db.place.Folder(), at("shards")}}))(t)
	expect(0o640, 0o750) // as a kill would leave it
	ok(t, db.Close(), os.Chmod(at("a"), 0o600))
	read(t, at("a"))
	expect(0o600, 0o700)

	// A folder of format 2 has no such file.
	ok(t, os.Remove(filepath.Join(folderOf(t, at("a")), "SHARED")), os.Chmod(at("a"), 0o644))
	read(t, at("a"))
	assert.Equal(t, assert.Must(os.Stat(folderOf(t, at("a"))))(t).Mode().Perm(), 0o700)
}
