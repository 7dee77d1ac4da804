package bolt_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/expect"
)

func TestAPointerToTheWrongPageRepeatsNoKey(t *testing.T) {
	ctx, path, driver := t.Context(), filepath.Join(t.TempDir(), "file"), expect.Must(backend.Lookup("bolt"))(t)
	b := expect.Must(driver.Create(ctx, path, backend.Config{}))(t)
	var ops []backend.Op
	for i := range 100 {
		ops = append(ops, backend.Op{Key: fmt.Appendf(nil, "%03d", i), Value: make([]byte, 256)})
	}
	expect.Is(t, b.Apply(ctx, ops), nil)
	expect.Is(t, b.Close(), nil)

	// A page has its flags at byte 8, and a branch's elements of 16 bytes end in a page number.
	data := expect.Must(os.ReadFile(path))(t)
	for page := data; len(page) > 0; page = page[4096:] {
		if elements := page[16:]; binary.NativeEndian.Uint16(page[8:]) == 1 {
			copy(elements[3*16+8:4*16], elements[16+8:])
		}
	}
	expect.Is(t, os.WriteFile(path, data, 0o600), nil)

	b = expect.Must(driver.Open(ctx, path, backend.Config{}))(t)
	var last []byte
	expect.Is(t, b.Scan(ctx, backend.Range{}, func(key, _ []byte) bool {
		expect.Equal(t, bytes.Compare(key, last), 1)
		last = bytes.Clone(key)
		return true
	}), backend.ErrCorrupt, "out of order")
	expect.Is(t, b.Close(), nil)
}
