package disk

import (
	"context"
	"os"
)

const cacheChunk = 1 << 20

// ReadIntoCache reads a file into the page cache, front to back. It is only a hint, so it stops at the first failure.
func ReadIntoCache(ctx context.Context, f *os.File) {
	buffer := make([]byte, cacheChunk)
	for at := sendToNull(ctx, f); ctx.Err() == nil; at += cacheChunk {
		if _, err := f.ReadAt(buffer, at); err != nil {
			return
		}
	}
}
