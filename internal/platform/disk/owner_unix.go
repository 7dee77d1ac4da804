//go:build unix

package disk

import (
	"io/fs"
	"syscall"
)

// ownership returns a file's owner, and how many names it has.
func ownership(info fs.FileInfo) (_ Owner, links uint64) {
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok {
		return Owner{}, 0
	}
	return Owner{int(stat.Uid), int(stat.Gid)}, uint64(stat.Nlink) //nolint:unconvert // the field's type differs between systems
}
