package placement

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestTheSystemsTableGivesItsMountPoints(t *testing.T) {
	table := "# /dev/old /old ext4\n\nUUID=1 /mnt/my\\040disk/ ext4 nofail 0 2\n/dev/sda2 none swap sw\nhost:/x\t/nfs nfs\nbroken"
	assert.Equal(t, filepath.ToSlash(strings.Join(listedMounts(table), "|")), "/mnt/my disk|/nfs")
}

func TestOnlyAnEmptyMountPointIsBare(t *testing.T) {
	point := disk.RealPath(t.TempDir())
	below := filepath.Join(point, "store")
	refuses := func(mount, path string) bool { return CheckNotBare([]string{mount}, path) != nil }
	assert.Equal(t, refuses(point, point) && refuses(point, below), true)
	assert.Equal(t, refuses(point, point+"2") || refuses(below, below) || refuses(point, "etcd://host/store"), false)
	assert.Is(t, os.Mkdir(below, 0o700), nil)
	assert.Equal(t, refuses(point, below), false)
}
