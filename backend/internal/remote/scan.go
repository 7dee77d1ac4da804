package remote

import (
	"bytes"
	"context"

	"github.com/ringshard/ringshard/backend"
)

// PageBytes is about the most that one page of a scan should hold.
const PageBytes = 4 << 20

// A Page fetches up to limit records from the start of a range, and reports whether there may be more.
type Page func(ctx context.Context, r backend.Range, limit int) (records []backend.Op, more bool, err error)

// Scan visits a range a page at a time. Each page is a request of its own, so a
// scan pins no snapshot on the server, and survives a restart or a compaction.
// Pages start small, since most scans stop early.
func Scan(ctx context.Context, r backend.Range, page Page, visit func(key, value []byte) bool) error {
	for limit := 32; r.End == nil || bytes.Compare(r.Start, r.End) < 0; {
		records, more, err := page(ctx, r, limit)
		if err != nil {
			return err
		}
		size := 1
		for _, record := range records {
			if !visit(record.Key, record.Value) {
				return nil
			}
			size += len(record.Key) + len(record.Value)
		}
		if !more || len(records) == 0 {
			break
		}
		r, limit = r.After(records[len(records)-1].Key), max(1, min(4*limit, 4096, PageBytes/(size/len(records)+1)))
	}
	return nil
}
