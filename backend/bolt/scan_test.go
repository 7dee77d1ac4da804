package bolt_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestAPointerToTheWrongPageRepeatsNoKey(t *testing.T) {
	ctx, path, driver := t.Context(), filepath.Join(t.TempDir(), "file"), assert.Must(backend.Lookup("bolt"))(t)
	b := assert.Must(driver.Create(ctx, path, backend.Config{}))(t)
	var ops []backend.Op
	for i := range 100 {
		ops = append(ops, backend.Op{Key: fmt.Appendf(nil, "%03d", i), Value: make([]byte, 256)})
	}
	assert.Is(t, b.Apply(ctx, ops), nil)
	assert.Is(t, b.Close(), nil)

	// A page has its flags at byte 8, and a branch's elements of 16 bytes end in a page number.
	data := assert.Must(os.ReadFile(path))(t)
	for page := data; len(page) > 0; page = page[4096:] {
		if elements := page[16:]; binary.NativeEndian.Uint16(page[8:]) == 1 {
			copy(elements[3*16+8:4*16], elements[16+8:])
		}
	}
	assert.Is(t, os.WriteFile(path, data, 0o600), nil)

	b = assert.Must(driver.Open(ctx, path, backend.Config{ReadOnly: true}))(t)
	var last []byte
	assert.Is(t, b.Scan(ctx, backend.Range{}, func(key, _ []byte) bool {
		assert.Equal(t, bytes.Compare(key, last), 1)
		last = bytes.Clone(key)
		return true
	}), backend.ErrCorrupt, "out of order")
	assert.Is(t, b.Close(), nil)
}
