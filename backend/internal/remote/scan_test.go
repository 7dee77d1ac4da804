package remote

import (
	"context"
	"encoding/binary"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/scanhint"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

// scanSome reads n records of 100 bytes from an endless table, and returns how many pages and records that fetched.
func scanSome(t *testing.T, ctx context.Context, n int) (pages, fetched int) {
	page := func(_ context.Context, _ backend.Range, limit int) (records []backend.Op, more bool, err error) {
		for pages++; len(records) < limit; fetched++ {
			records = append(records, backend.Op{Key: binary.BigEndian.AppendUint32(nil, uint32(fetched)), Value: make([]byte, 96)})
		}
		return records, true, nil
	}
	assert.Is(t, Scan(ctx, backend.Range{}, page, func(_, _ []byte) bool { n--; return n > 0 }), nil)
	assert.Equal(t, n, 0)
	return pages, fetched
}

func TestAHintSavesPagesAndRecords(t *testing.T) {
	pages, fetched := scanSome(t, t.Context(), 700)
	assert.Equal(t, [2]int{pages, fetched}, [2]int{4, 2720})
	pages, fetched = scanSome(t, scanhint.With(t.Context(), 700*100), 700)
	assert.Equal(t, pages == 2 && fetched < 800, true)
}

func TestAScanGoesOnBeyondItsHint(t *testing.T) {
	pages, _ := scanSome(t, scanhint.With(t.Context(), 700*100), 10_000)
	assert.Equal(t, pages < 10, true)
}
