package placement

// A mount point with nothing mounted on it looks like any empty folder. Three things tell them
// apart: a manifest's Mounts, those that a backup or an archive has from its store, and the system's table.

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// mountTable is the system's list of what it mounts. Not every system has one.
const mountTable = "/etc/fstab"

// tableEscapes are how that list writes the characters that would end a field.
var tableEscapes = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\134`, `\`)

// listedMounts returns the mount points in the text of a table.
func listedMounts(table string) (mounts []string) {
	for line := range strings.Lines(table) {
		if fields := strings.Fields(line); len(fields) > 1 && fields[0][0] != '#' && strings.HasPrefix(fields[1], "/") {
			mounts = append(mounts, filepath.Clean(tableEscapes.Replace(fields[1])))
		}
	}
	return mounts
}

// CheckNotBare refuses a path at or below a bare mount point: an empty folder that has nothing
// mounted on it, although it is one of mounts or the system lists it. The mounts may be another
// machine's, so a folder that is absent or in use passes. So does a URL.
func CheckNotBare(mounts []string, path string) error {
	if !filepath.IsAbs(path) {
		return nil
	}
	table, _ := os.ReadFile(mountTable) // none lists nothing
	path = disk.RealPath(path)
	for _, mount := range slices.Concat(mounts, listedMounts(string(table))) {
		if disk.Within(mount, path) && isEmpty(mount) && disk.MountPoint(mount) != mount {
			return notMounted("is meant to be", mount)
		}
	}
	return nil
}

// KnownMounted reports whether a store's mounts show that the disk of a folder is there, so
// that what the folder lacks is lost. A store that has noted no mounts shows nothing.
func KnownMounted(mounts []string, dir string) bool {
	if len(mounts) == 0 || !filepath.IsAbs(dir) {
		return false
	}
	dir = disk.RealPath(dir)
	return !slices.ContainsFunc(mounts, func(mount string) bool { return disk.Within(mount, dir) && disk.MountPoint(mount) != mount })
}

func notMounted(was, mount string) error {
	return fmt.Errorf("a disk %s mounted at %s, and is not now: mount it, or give another location; "+
		"to use the disk below, make a folder in it and give that", was, mount)
}

func isEmpty(dir string) bool {
	f, err := os.Open(dir)
	if err != nil {
		return false
	}
	defer func() { _ = f.Close() }() // it was only read
	_, err = f.Readdirnames(1)
	return errors.Is(err, io.EOF)
}

// CheckVacant comes before a store is made at, or moved to, a home that has none. It refuses a
// home or a place of the design on a bare mount point, and a home that another store's buckets name.
// Those of source, which stands elsewhere or is known to be lost, do not count.
func (s Site) CheckVacant(ctx context.Context, design *manifest.Manifest, mounts []string, source manifest.ID) error {
	for _, place := range append([]string{""}, design.Layout.Places...) {
		if err := CheckNotBare(mounts, s.Places.Resolve(place)); err != nil {
			return err
		}
	}
	if source != (manifest.ID{}) {
		if found, _ := s.FindHomeless(ctx, nil); strings.Contains(found, bucketPrefix(source)) { // with no place required, it cannot fail
			return nil
		}
	}
	return s.CheckUnclaimed(ctx, design)
}
