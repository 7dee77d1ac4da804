package standin

// This file moves a data folder that cannot be renamed, because its marker has gone to another disk:
//
//  1. Copy it under a temporary name, with a note of where it came from, and sync all of that.
//  2. Rename the copy to its place. From then on the marker finds the copy first.
//  3. Remove the source, and then the note.
//
// A kill before 2 leaves a temporary folder, which the next try removes. One after it leaves the note.

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// sourceName holds the path of the folder that this one was copied from, until that is gone.
const sourceName = "COPIED-FROM"

// carry takes the first two steps, while the caller keeps the store closed.
func (s *Site) carry(from, to marker.Folder) error {
	source := disk.RealPath(string(from))
	size, err := disk.SizeOf(source)
	if err != nil {
		return err
	}
	return disk.Create(string(to), func(temp string) error {
		if err := headroom.Check(background, filepath.Dir(temp), size, headroom.Data); err != nil {
			return err
		}
		if err := copyFolder(source, temp); err != nil {
			return err
		}
		if err := disk.Replace(disk.Dir(temp), sourceName, strings.NewReader(string(from))); err != nil {
			return err
		}
		defer Reached(Copied)
		return errors.Join(marker.Folder(temp).Unlink(), disk.OwnerOf(source).Give(temp))
	})
}

// dropSource takes the last step. It leaves a source that has been used since it was copied.
func (s *Site) dropSource(folder marker.Folder) {
	note, err := os.ReadFile(folder.Path(sourceName))
	if err != nil {
		return
	}
	if err := removeSource(marker.Folder(note), folder); err != nil {
		s.log().Warn("ringshard: the folder that the data was copied from is left", "path", s.Path, "folder", string(note), "error", err)
	}
	_ = os.Remove(folder.Path(sourceName)) // or else the next opening looks again
}

func removeSource(source, copied marker.Folder) error {
	if !marker.IsFolderName(string(source)) || !exists(string(source)) || marker.SameFile(string(source), string(copied)) {
		return nil
	}
	return removeFolder(source, func() error {
		theirs, err := os.ReadFile(source.Path(manifestName))
		if errors.Is(err, fs.ErrNotExist) { // its removal was cut short
			return nil
		}
		ours, failed := os.ReadFile(copied.Path(manifestName))
		if err = errors.Join(err, failed); err == nil && (!bytes.Equal(theirs, ours) || len(source.Markers()) > 0) {
			return errors.New("it has been used since, or has a marker again")
		}
		return err
	})
}

// copyFolder copies a folder durably. A shard that is a link to another disk stays one.
func copyFolder(from, to string) error {
	info, err := os.Stat(from)
	if err != nil {
		return err
	}
	entries, err := os.ReadDir(from)
	if err != nil {
		return err
	}
	if err := os.Mkdir(to, info.Mode().Perm()|disk.DirMode); err != nil {
		return err
	}
	for _, entry := range entries {
		source, target := filepath.Join(from, entry.Name()), filepath.Join(to, entry.Name())
		info, err := entry.Info()
		switch {
		case err != nil:
		case info.IsDir():
			err = copyFolder(source, target)
		case info.Mode().IsRegular():
			err = copyFile(source, target, info)
		case info.Mode()&fs.ModeSymlink != 0:
			err = os.Symlink(disk.RealPath(source), target)
		}
		if err != nil {
			return err
		}
	}
	return disk.SyncDir(to)
}

func copyFile(from, to string, like fs.FileInfo) (err error) {
	in, err := os.Open(from)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, in.Close()) }()
	out, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, disk.FileMode)
	if err != nil {
		return err
	}
	imitate(out, like)
	granted := headroom.NewWriter(background, out, to, headroom.Data)
	_, err = io.CopyBuffer(granted, io.LimitReader(in, like.Size()), make([]byte, min(like.Size()+1, 1<<20)))
	return errors.Join(err, out.Sync(), out.Close())
}
