//go:build !linux

package disk

import (
	"context"
	"os"
)

// Cached reports whether a byte of a file is in the page cache, or that cannot be told.
func Cached(*os.File, int64) bool { return true }

// WillNeed starts reading a part of a file into the page cache.
func WillNeed(*os.File, int64, int64) {}

func sendToNull(context.Context, *os.File) int64 { return 0 }

// CacheRoom returns about how many bytes the page cache can hold for this process, or 0 if that is unknown.
func CacheRoom() int64 { return 0 }
