package marker

// A program may copy its database file, write, and put the copy back to undo that. The copy has no
// data, so this cannot work, and must not seem to. So a marker ends in a number, its edition, which
// rises when the data changes, and the folder notes the latest. A marker below that is an old copy.
//
// The marker is synced before the folder's note is written, so a crash never makes the right one look old.
// The note is not synced: without it, an old copy only passes.

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/ringshard/ringshard/internal/platform/disk"
)

const (
	// editionName holds the same line as the marker ends in.
	editionName = "MARKER-EDITION"
	// The line has one length, so it is overwritten where it stands.
	editionFormat = "edition %019d\n"
	editionSize   = len("edition \n") + 19
)

// parseEdition returns the edition in which a text ends, or 0.
func parseEdition(text []byte) (edition uint64) {
	line := string(text[max(len(text)-editionSize, 0):])
	if _, err := fmt.Sscanf(line, editionFormat, &edition); err != nil {
		return 0
	}
	return edition
}

// EditionOf returns the edition of a marker, which is 0 until its data has been changed.
func EditionOf(file io.ReaderAt) (uint64, error) {
	text, err := io.ReadAll(io.NewSectionReader(file, 0, maxSize))
	return parseEdition(text), err
}

// WriteEdition durably gives an edition to a file that holds the marker.
func (m Marker) WriteEdition(file *os.File, edition uint64) error {
	if _, err := file.WriteAt(fmt.Appendf(nil, editionFormat, edition), int64(len(m.Encode()))); err != nil {
		return err
	}
	return disk.SyncData(file)
}

// Edition returns the latest edition of the folder's marker, or 0 if that is not known.
func (f Folder) Edition() uint64 {
	text, _ := os.ReadFile(f.Path(editionName))
	return parseEdition(text)
}

// NoteEdition follows [Marker.WriteEdition].
func (f Folder) NoteEdition(edition uint64) error {
	folder := disk.OwnerOf(string(f)).Dir(string(f))
	note, err := folder.Open(editionName, os.O_RDWR)
	if errors.Is(err, fs.ErrNotExist) {
		note, err = folder.Open(editionName, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
	}
	if err != nil {
		return err
	}
	_, err = note.WriteAt(fmt.Appendf(nil, editionFormat, edition), 0)
	return errors.Join(err, note.Close())
}

// CheckEdition refuses the marker at path if it was copied before the folder's data last changed.
func (f Folder) CheckEdition(path string, file io.ReaderAt) error {
	latest := f.Edition() // first, since the marker rises first
	edition, err := EditionOf(file)
	if err != nil || edition >= latest {
		return err
	}
	return fmt.Errorf("%s is an old copy of a marker, and has no data of its own: the data in %s has been written to since; "+
		"to use that as it is now, remove %s; to keep an earlier state, copy a database with Tx.CopyFile", path, f, f.Path(editionName))
}
