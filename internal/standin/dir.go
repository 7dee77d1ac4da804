package standin

// This file is the life of a database that is a folder, as Badger's is. Its marker takes the place of the
// library's manifest. Under the library's own lock on the folder:
//
//  1. Write the marker as a draft, and sync it.
//  2. Make the store beside the library's files, fill it, and close it.
//  3. Copy the library's manifest into the folder that is to keep the original.
//  4. Rename the draft over the manifest.
//  5. Move the library's other files to its manifest, and give that folder its final name.
//
// Until step 4 the library's files are unchanged. A draft that is found later was never renamed, so its
// store was never a database, and is removed. A store without a draft is never removed. After step 4 the
// library refuses the folder, and each writable opening finishes step 5.

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/store"
)

const (
	// OriginalFolder keeps the files of a converted folder, inside that.
	OriginalFolder = "badger-original"

	gatheringFolder = OriginalFolder + disk.TempSuffix
	draftFolder     = "ringshard-draft"
)

// Gathered is the step after each file that has been moved into the [OriginalFolder].
const Gathered Step = "gathered"

// A Dir is the folder of a database, and how it is being opened.
type Dir struct {
	// Path is absolute.
	Path    string
	Options store.Options
	Patience
	// IsTheirs tells the library's files, other than its manifest, from those that a program keeps beside them.
	IsTheirs func(name string) bool
}

func (d *Dir) path(names ...string) string { return filepath.Join(d.Path, filepath.Join(names...)) }

// site returns the marker's.
func (d *Dir) site() *Site {
	return &Site{Path: d.path(marker.BadgerName), Options: d.Options, Patience: d.Patience}
}

// LockDir takes the same lock as Badger does on a folder, so the two keep each other out.
func (p Patience) LockDir(dir string, shared bool) (*File, error) {
	return p.Lock(func() (*os.File, error) {
		if RenamesOpenFiles {
			return os.Open(dir)
		}
		// Windows locks no folder. Badger keeps this file to itself there.
		return os.OpenFile(filepath.Join(dir, disk.LockName), os.O_RDWR|os.O_CREATE, disk.FileMode)
	}, shared)
}

// IsStore reports whether the folder is a store's own, as after a restore.
func (d *Dir) IsStore() bool {
	return slices.ContainsFunc(journal.Names[:], func(name string) bool { return exists(d.path(name)) })
}

// HasOriginal reports whether a folder without a marker has the library's database. It
// refuses one that has only a part of that, or the store of a marker that is gone.
func (d *Dir) HasOriginal() (bool, error) {
	names, err := disk.Dir(d.Path).List()
	if err != nil {
		return false, err
	}
	if slices.Contains(names, marker.BadgerFolder) && !exists(d.path(draftFolder, marker.BadgerName)) {
		return false, fmt.Errorf("%s may hold the database's data, but the %s that says so has been removed or replaced: "+
			"give that folder to open it, or move it away to go on without it", d.path(marker.BadgerFolder), marker.BadgerName)
	}
	if slices.Contains(names, marker.BadgerName) {
		return true, nil
	}
	if i := slices.IndexFunc(names, d.IsTheirs); i >= 0 {
		return false, fmt.Errorf("%w: %s is missing, though %s is here: put it back, or empty the folder",
			store.ErrCorrupt, marker.BadgerName, names[i])
	}
	return false, nil
}

// Scratch returns a name under which the content of Create may make a folder, until it has filled the store.
func (d *Dir) Scratch() string { return d.path(draftFolder, "scratch") }

// Create takes the first four steps, in a locked folder that HasOriginal has passed.
func (d *Dir) Create(content Content) (err error) {
	defer func() {
		if err != nil {
			_ = d.discardDraft() // or else the next opening does
			err = disk.Classify(err)
		}
	}()
	if err := d.discardDraft(); err != nil {
		return err
	}
	owner := disk.OwnerOf(d.Path)
	if err := owner.MkdirAll(d.path(draftFolder)); err != nil {
		return err
	}
	if err := disk.Replace(owner.Dir(d.path(draftFolder)), marker.BadgerName, strings.NewReader(marker.BadgerText)); err != nil {
		return err
	}
	Reached(Drafted)
	if err := Fill(d.path(marker.BadgerFolder), d.site().buildOptions(), content); err != nil {
		return err
	}
	Reached(Filled)
	if err := d.keepManifest(); err != nil {
		return err
	}
	Reached(Kept)
	if err := os.Rename(d.path(draftFolder, marker.BadgerName), d.path(marker.BadgerName)); err != nil {
		return err
	}
	Reached(Placed)
	return nil
}

// discardDraft removes all that was made for a draft, and the draft last.
func (d *Dir) discardDraft() error {
	if exists(d.path(draftFolder, marker.BadgerName)) {
		if folder := d.path(marker.BadgerFolder); exists(folder) {
			_ = destroy(marker.Folder(folder), d.Options) // at worst, files that nothing uses are left on other disks
			if err := os.RemoveAll(folder); err != nil {
				return err
			}
		}
		if err := os.Remove(d.path(gatheringFolder, marker.BadgerName)); err == nil || errors.Is(err, fs.ErrNotExist) {
			_ = os.Remove(d.path(gatheringFolder)) // if it is there
		}
		if err := disk.SyncDir(d.Path); err != nil {
			return err
		}
	}
	return os.RemoveAll(d.path(draftFolder))
}

func (d *Dir) keepManifest() error {
	info, err := os.Stat(d.path(marker.BadgerName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	owner, kept := disk.OwnerOf(d.Path), d.path(gatheringFolder, marker.BadgerName)
	if err := owner.MkdirAll(d.path(gatheringFolder)); err != nil {
		return err
	}
	if err := copyFile(d.path(marker.BadgerName), kept, info); err != nil {
		return err
	}
	return errors.Join(owner.Give(kept), disk.SyncDir(d.path(gatheringFolder)))
}

// Settle precedes each writable opening of a folder with a marker, and takes the last step.
// A failure of that is only logged, since the database does not need the original.
func (d *Dir) Settle() error {
	// Without this, a power loss could bring the draft back, and the next opening would remove the store.
	if err := disk.SyncDir(d.Path); err != nil {
		return err
	}
	_ = os.RemoveAll(d.path(draftFolder)) // or else the next opening does
	if !exists(d.path(gatheringFolder)) {
		return nil
	}
	if kept, err := d.gather(); err != nil {
		d.site().log().Warn("ringshard: could not move the converted files into their own folder", "path", d.Path, "error", err)
	} else {
		d.site().log().Info("ringshard: converted the database; remove the original once you no longer need it", "original", kept)
	}
	return nil
}

func (d *Dir) gather() (kept string, err error) {
	names, err := disk.Dir(d.Path).List()
	if err != nil {
		return "", err
	}
	for _, name := range names {
		if d.IsTheirs(name) {
			if err := os.Rename(d.path(name), d.path(gatheringFolder, name)); err != nil {
				return "", err
			}
			Reached(Gathered)
		}
	}
	kept = d.path(OriginalFolder)
	for n := 2; exists(kept); n++ {
		kept = fmt.Sprint(d.path(OriginalFolder), "-", n)
	}
	if err := disk.SyncDir(d.path(gatheringFolder)); err != nil {
		return "", err
	}
	return kept, errors.Join(os.Rename(d.path(gatheringFolder), kept), disk.SyncDir(d.Path))
}
