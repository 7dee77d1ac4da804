package disk

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestReadIntoCacheBringsInAWholeFileAndLeavesItsOffset(t *testing.T) {
	const size = 3*cacheChunk + 5000
	path := filepath.Join(t.TempDir(), "file")
	assert.Is(t, os.WriteFile(path, make([]byte, size), FileMode), nil)
	f := assert.Must(os.Open(path))(t)
	defer func() { _ = f.Close() }()
	assert.Is(t, f.Sync(), nil)
	assert.Is(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED), nil)

	ReadIntoCache(t.Context(), f)
	for at := int64(0); at < size; at += cacheChunk {
		assert.Equal(t, Cached(f, at), true)
	}
	assert.Equal(t, assert.Must(f.Seek(0, io.SeekCurrent))(t), 0)

	// Every lane warms several files at once, so none may take much memory.
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	ReadIntoCache(t.Context(), f)
	runtime.ReadMemStats(&after)
	assert.Equal(t, after.TotalAlloc-before.TotalAlloc < cacheChunk/2, true)

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	assert.Equal(t, sendToNull(ended, f), 0)
}
