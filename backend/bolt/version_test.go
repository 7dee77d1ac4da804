package bolt

import (
	"path/filepath"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestTheBboltOfGoModIsTheKnownOne(t *testing.T) {
	if thisDriver().unknown {
		t.Fatal("check pageWriter against this bbolt's commit, and then raise knownVersion")
	}
}

func TestAnUnknownBboltWritesItsOwnPages(t *testing.T) {
	d, path := driver{unknown: true}, filepath.Join(t.TempDir(), "file")
	f := assert.Must(d.Create(t.Context(), path, backend.Config{}))(t).(*file)
	w := &watchedFile{pageFile: f.pages.file}
	f.pages.file = w
	ops, model := everyNth(1, 500, make([]byte, 100)), map[string][]byte{}
	applyTo(model, ops)
	assert.Is(t, f.Apply(t.Context(), ops), nil)
	assert.Equal(t, w.writes, 0)
	assert.Is(t, f.Close(), nil)

	f = assert.Must(d.Open(t.Context(), path, backend.Config{}))(t).(*file)
	holds(t, f, model)
	assert.Is(t, f.Close(), nil)
}
