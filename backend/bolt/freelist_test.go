package bolt

import (
	"fmt"
	"path/filepath"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestOnlyAFileOfShortLeavesKeepsItsFreePagesInAnArray(t *testing.T) {
	for _, c := range []struct {
		records, size int
		want          bbolt.FreelistType
	}{
		{10, 256, bbolt.FreelistMapType},
		{5000, 256, bbolt.FreelistArrayType},
		{800, 4096, bbolt.FreelistMapType},
	} {
		path, ops := filepath.Join(t.TempDir(), "bucket"), make([]backend.Op, c.records)
		for i := range ops {
			ops[i] = backend.Op{Key: fmt.Appendf(nil, "%08d", i), Value: make([]byte, c.size)}
		}
		b := assert.Must(thisDriver().Create(t.Context(), path, backend.Config{}))(t)
		assert.Is(t, b.Apply(t.Context(), ops), nil)
		assert.Is(t, b.Close(), nil)

		// The second opening checks the pages as the first has left them.
		for range 2 {
			b = assert.Must(thisDriver().Open(t.Context(), path, backend.Config{}))(t)
			assert.Equal(t, b.(*file).db.FreelistType, c.want)
			assert.Is(t, b.(*file).ApplyRanges(t.Context(), []backend.Range{{Start: ops[1].Key, End: ops[c.records/2].Key}}, nil), nil)
			assert.Is(t, b.Apply(t.Context(), ops), nil)
			assert.Is(t, b.Close(), nil)
		}
	}
}
