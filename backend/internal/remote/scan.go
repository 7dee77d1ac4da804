package remote

import (
	"bytes"
	"context"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/scanhint"
)

// PageBytes is about the most that one page of a scan should hold.
const PageBytes = 4 << 20

// A Page fetches up to limit records from the start of a range, and reports whether there may be more.
type Page func(ctx context.Context, r backend.Range, limit int) (records []backend.Op, more bool, err error)

// Scan visits a range a page at a time. Each page is a request of its own, so a
// scan pins no snapshot on the server, and survives a restart or a compaction.
// Pages start small, since most scans stop early. With a hint, the second brings the rest of what is expected.
func Scan(ctx context.Context, r backend.Range, page Page, visit func(key, value []byte) bool) error {
	const firstPage, largestPage = 32, 4096
	expected := scanhint.Bytes(ctx)
	for limit := firstPage; r.End == nil || bytes.Compare(r.Start, r.End) < 0; {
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
		average := size/len(records) + 1
		switch limit *= 4; {
		case expected > size:
			limit = (expected-size)/average + firstPage
		case expected > 0: // the scan is about to stop
			limit = 4 * firstPage
		}
		expected -= size
		r, limit = r.After(records[len(records)-1].Key), max(1, min(limit, largestPage, PageBytes/average))
	}
	return nil
}
