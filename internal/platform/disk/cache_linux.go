package disk

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// control runs a system call on a file that another goroutine may close.
func control(f *os.File, call func(fd int)) {
	if conn, err := f.SyscallConn(); err == nil {
		_ = conn.Control(func(fd uintptr) { call(int(fd)) }) // a closed file needs no hint
	}
}

// Cached reports whether a byte of a file is in the page cache, or that cannot be told.
func Cached(f *os.File, offset int64) (cached bool) {
	cached = true
	control(f, func(fd int) {
		// A read that may not wait would tell too, but it starts reading, and so changes the answer.
		page, err := unix.Mmap(fd, offset&^int64(os.Getpagesize()-1), 1, unix.PROT_READ, unix.MAP_SHARED)
		if err != nil {
			return
		}
		var resident byte
		if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&page[0])), 1, uintptr(unsafe.Pointer(&resident))); errno == 0 {
			cached = resident&1 != 0
		}
		_ = unix.Munmap(page) // it was just mapped
	})
	return cached
}

// WillNeed starts reading a part of a file into the page cache.
func WillNeed(f *os.File, offset, size int64) {
	control(f, func(fd int) { _ = unix.Fadvise(fd, offset, size, unix.FADV_WILLNEED) }) // it is only a hint
}

// sendToNull reads a file into the page cache, as far as it can, and returns how far that was.
// Sending the pages to the null device takes a fraction of the processor time of a read, which copies them.
func sendToNull(ctx context.Context, f *os.File) (at int64) {
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		return 0
	}
	defer func() { _ = null.Close() }() // it keeps nothing
	if info, err := null.Stat(); err != nil || info.Mode()&os.ModeCharDevice == 0 {
		return 0
	}
	for more := true; more && ctx.Err() == nil; {
		more = false
		control(f, func(fd int) {
			n, err := unix.Sendfile(int(null.Fd()), fd, &at, cacheChunk)
			more = n > 0 || errors.Is(err, unix.EINTR)
		})
	}
	return at
}

// CacheRoom returns about how many bytes the page cache can hold for this process, or 0 if that is unknown.
func CacheRoom() (room int64) {
	info, _ := os.ReadFile("/proc/meminfo")
	if _, rest, found := strings.Cut(string(info), "MemAvailable:"); found {
		_, _ = fmt.Sscan(rest, &room)
		room <<= 10
	}
	for _, path := range []string{"/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"} {
		text, _ := os.ReadFile(path)
		if limit, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil {
			room = min(room, limit)
		}
	}
	return room
}
