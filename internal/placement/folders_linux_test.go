package placement_test

import (
	"errors"
	"os"
	"syscall"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestNoFolderIsMadeUnderADeadMountPoint(t *testing.T) {
	point := t.TempDir()
	if err := syscall.Mount(t.TempDir(), point, "", syscall.MS_BIND, ""); err != nil {
		t.Skip("cannot mount:", err)
	}
	t.Cleanup(func() { _ = syscall.Unmount(point, syscall.MNT_DETACH) })
	site := siteAt(t, t.TempDir())
	m := storeAt(t, site, point)
	m.Buckets[0].Place, m.Layout.Places = "", nil // the store has left the disk, but remembers it
	site.NoteFolders(m)
	is(t, syscall.Unmount(point, syscall.MNT_DETACH), nil)

	says(t, site.PrepareFolder(m, point), "a disk was mounted at "+point)
	says(t, site.PrepareFolder(m, point+"/data"), "a disk was mounted at "+point)
	assert.Equal(t, len(assert.Must(os.ReadDir(point))(t)), 0)
	is(t, errors.Join(os.Mkdir(point+"/data", 0o700), site.PrepareFolder(m, point+"/data")), nil)
}
