//go:build unix

package disk

import (
	"io/fs"
	"syscall"
)

// Inode returns the number that tells a file from the others on its disk, or 0 if the system does not tell.
func Inode(file fs.FileInfo) uint64 {
	if stat, ok := file.Sys().(*syscall.Stat_t); ok {
		return stat.Ino
	}
	return 0
}
