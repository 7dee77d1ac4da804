package journal_test

import (
	"context"
	"os"
	"path/filepath"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestCheckFindsAFileThatWasCutShortThoughItReplays(t *testing.T) {
	ctx, dir := t.Context(), t.TempDir()
	open := func(_ context.Context, r journal.Replay) (journal.Journal, error) {
		return journal.OpenFiles(disk.Dir(dir), r)
	}
	r := journal.Replay{Epoch: 2, Frame: func(uint64, []byte) error { return nil }}
	assert.Is(t, journal.CreateFiles(disk.Dir(dir), r.Store, r.Epoch), nil)
	live := assert.Must(open(ctx, r))(t)
	defer func() { assert.Is(t, live.Close(false), nil) }()
	assert.Is(t, live.Append(ctx, make([]byte, 5000)), nil)
	assert.Is(t, journal.Check(ctx, live, open, r), nil)

	assert.Is(t, os.Truncate(filepath.Join(dir, journal.Names[0]), 8<<10), nil)
	assert.Is(t, journal.Check(ctx, live, open, r), backend.ErrCorrupt, "while the store was open")
}
