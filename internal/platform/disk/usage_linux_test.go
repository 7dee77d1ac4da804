package disk

import (
	"testing"

	"golang.org/x/sys/unix"
)

func TestFreeRoomIsCountedInFragments(t *testing.T) {
	for want, s := range map[int64]unix.Statfs_t{
		10 * 4096: {Bavail: 10, Frsize: 4096, Bsize: 1 << 20},
		10 * 512:  {Bavail: 10, Bsize: 512},
	} {
		if got := usageOf(&s).freeBytes; got != want {
			t.Errorf("%+v has %d bytes free, want %d", s, got, want)
		}
	}
}
