//go:build unix

package disk

import (
	"io/fs"
	"syscall"
)

func allocated(info fs.FileInfo) int64 {
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return int64(stat.Blocks) * 512 //nolint:unconvert // the field's type differs between systems
	}
	return info.Size()
}
