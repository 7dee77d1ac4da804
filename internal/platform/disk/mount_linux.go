package disk

import "golang.org/x/sys/unix"

// isMountRoot also knows a bind mount, which can have the device of the folder above it.
func isMountRoot(dir string) bool {
	var stat unix.Statx_t
	return unix.Statx(unix.AT_FDCWD, dir, 0, 0, &stat) == nil && stat.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
}
