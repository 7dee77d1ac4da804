//go:build !unix

package disk

import "io/fs"

// Inode returns the number that tells a file from the others on its disk, or 0 if the system does not tell.
func Inode(fs.FileInfo) uint64 { return 0 }
