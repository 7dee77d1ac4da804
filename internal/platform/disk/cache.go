package disk

import (
	"context"
	"os"
)

const cacheChunk = 1 << 20

// ReadIntoCache reads a file into the page cache, front to back. It is only a hint, so it stops at the first failure.
func ReadIntoCache(ctx context.Context, f *os.File) {
	at := sendToNull(ctx, f)
	if info, err := f.Stat(); err != nil || at >= info.Size() {
		return
	}
	const chunk = 32 << 10 // hundreds of files can be read at once, and the system reads ahead
	buffer := make([]byte, chunk)
	for ; ctx.Err() == nil; at += chunk {
		if _, err := f.ReadAt(buffer, at); err != nil {
			return
		}
	}
}
