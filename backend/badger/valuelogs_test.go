package badger

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

// killedCopy returns what a kill would leave of an idle database, without the zeros that end its value log.
func killedCopy(t *testing.T, d *database) string {
	assert.Is(t, d.CheckFiles(t.Context()), nil) // which waits for any upkeep
	dir := t.TempDir()
	for _, name := range assert.Must(d.folder.List())(t) {
		data := assert.Must(readStart(d.folder.Path(name), 2*minMemTable))(t)
		assert.Is(t, os.WriteFile(filepath.Join(dir, name), data, 0o600), nil)
	}
	return dir
}

func TestABucketWithoutAValueLogIsRefusedUntilThatIsBack(t *testing.T) {
	closed := filepath.Join(t.TempDir(), "bucket")
	d := opened(t, build{}, closed, backend.Config{})
	putLarge(t, d, 1)
	assert.Is(t, d.Apply(t.Context(), []backend.Op{{Key: []byte("small"), Value: []byte("v")}}), nil)
	name, killed := d.watch.valueLog.Name, killedCopy(t, d)
	assert.Is(t, d.Close(), nil)

	for _, dir := range []string{closed, killed} {
		log, aside := filepath.Join(dir, name), filepath.Join(t.TempDir(), "aside")
		refused := func() {
			for _, c := range []backend.Config{{ReadOnly: true}, {}} {
				assert.Is(t, assert.ErrorOf(driver{}.Open(t.Context(), dir, c)), backend.ErrCorrupt, name)
			}
		}
		assert.Is(t, os.Rename(log, aside), nil)
		refused()
		assert.Is(t, os.WriteFile(log, nil, 0o600), nil)
		refused()

		salvaged := opened(t, build{}, dir, backend.Config{ReadOnly: true, Salvage: true})
		assert.Equal(t, string(assert.Must(salvaged.Get(t.Context(), []byte("small")))(t)), "v")
		assert.Is(t, assert.ErrorOf(salvaged.Get(t.Context(), numbered(0))), backend.ErrCorrupt)
		assert.Is(t, salvaged.Close(), nil)

		assert.Is(t, os.Rename(aside, log), nil)
		holdsLarge(t, opened(t, build{}, dir, backend.Config{}), 1)
	}
}

func TestALogThatWasCollectedIsNotMissed(t *testing.T) {
	for _, b := range []build{{}, {unknown: true}} {
		t.Run(fmt.Sprint("unknown=", b.unknown), func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), "bucket")
			d := opened(t, b, dir, backend.Config{})
			putLarge(t, d, 20)
			log := filepath.Join(dir, d.watch.valueLog.Name)
			assert.Is(t, d.Close(), nil)

			// The last four values are moved, and a table still points to where they were.
			d = opened(t, b, dir, backend.Config{})
			putLarge(t, d, 16)
			assert.Is(t, d.Reclaim(t.Context()), nil)
			assert.Is(t, assert.ErrorOf(os.Stat(log)), fs.ErrNotExist)
			assert.Is(t, d.Apply(t.Context(), []backend.Op{{Key: numbered(19)}}), nil)
			killed := killedCopy(t, d)
			assert.Is(t, d.Close(), nil)
			for _, dir := range []string{dir, killed} {
				holdsLarge(t, opened(t, b, dir, backend.Config{}), 19)
			}
		})
	}
}
