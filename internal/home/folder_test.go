package home

import (
	"context"
	"errors"
	"os"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

var (
	ctx      = context.Background()
	is, says = assert.Is, assert.Says
)

// take opens a home, which is closed when the test ends.
func take(t *testing.T, dir string, c Config) (Home, error) {
	places, err := locator.NewResolver(dir)
	if err != nil {
		return nil, err
	}
	h, err := Open(ctx, places, c)
	if err == nil {
		t.Cleanup(func() { _ = h.Close() })
	}
	return h, err
}

func textOf(t *testing.T, path string) string { return string(assert.Must(os.ReadFile(path))(t)) }

func TestAnotherProgramsFolderIsLeftAsItIs(t *testing.T) {
	dir := t.TempDir()
	is(t, os.WriteFile(dir+"/MANIFEST", []byte("Bdgr"), 0o600), nil)
	for _, create := range []bool{true, false} {
		is(t, assert.ErrorOf(take(t, dir, Config{Create: create})), ErrNoStore, "another program's")
	}
	says(t, assert.ErrorOf(take(t, dir+"/MANIFEST", Config{Create: true})), "is a file: name a folder")
	assert.Equal(t, len(assert.Must(os.ReadDir(dir))(t)), 1)
	assert.Equal(t, textOf(t, dir+"/MANIFEST"), "Bdgr")
}

func TestAJournalWithoutAManifestIsDamageUntilItIsCleared(t *testing.T) {
	dir := t.TempDir()
	is(t, assert.ErrorOf(take(t, dir, Config{})), ErrNoStore)
	h := assert.Must(take(t, dir, Config{Create: true}))(t)
	is(t, assert.ErrorOf(take(t, dir, Config{Create: true})), backend.ErrLocked)
	is(t, h.CreateJournal(ctx, [16]byte{1}, 1), nil)
	is(t, assert.ErrorOf(h.ReadManifest(ctx)), backend.ErrCorrupt, "MANIFEST is missing")
	is(t, h.Clear(ctx), nil)
	is(t, assert.ErrorOf(h.ReadManifest(ctx)), ErrNoStore)
}

func TestEachFileThatTakesTheManifestsPlaceIsKeptAndReportedOnce(t *testing.T) {
	dir := t.TempDir()
	h, path := assert.Must(take(t, dir, Config{Create: true}))(t), dir+"/MANIFEST"
	is(t, h.WriteManifest(ctx, []byte("ours")), nil)
	for _, aside := range []string{".replaced", ".replaced-2"} {
		is(t, errors.Join(os.Remove(path), os.WriteFile(path, []byte(aside), 0o600)), nil)
		is(t, h.WriteManifest(ctx, []byte("next")), backend.ErrCorrupt, "kept as MANIFEST"+aside)
		assert.Equal(t, textOf(t, path), "ours")
		assert.Equal(t, textOf(t, path+aside), aside)
	}
	is(t, h.WriteManifest(ctx, []byte("next")), nil)
	assert.Equal(t, textOf(t, path), "next")
}
