// Package marker is the small text file that stands at the path of a database of
// package store/bbolt. It names the folder beside it that holds the store. It is only ever
// replaced whole, and bbolt refuses it as an invalid database.
package marker

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

const (
	signature = "ringshard bbolt marker "
	format    = signature + "1\nfolder %q\norigin %q\nThe data is in that folder. Keep the two together.\n"
	maxSize   = 32 << 10

	// claimName is a file in the folder. It holds the path of the marker that opened the store last.
	claimName = "MARKER"
)

// FormatKey is a key in the store of every such database, so it tells one that is reached without its marker.
// Its value is FormatPrefix and the version of the layout.
const FormatKey, FormatPrefix = "\x00format", "bbolt "

var folderName = regexp.MustCompile(`\.ringshard-[0-9a-f]{8}$`)

// ErrNotMarker means that a file is something else.
var ErrNotMarker = errors.New("not a marker")

// A Marker says where a store is.
type Marker struct {
	// Folder is a name without a path. Its random part keeps a new database from
	// finding the folder of one whose marker was removed or renamed.
	Folder string
	// Origin is the folder in which both were last opened for writing.
	Origin string
}

// New returns the marker for a new database at an absolute path.
func New(path string) Marker {
	var random [4]byte
	_, _ = rand.Read(random[:]) // it never fails
	return Marker{fmt.Sprintf("%s.ringshard-%x", filepath.Base(path), random), filepath.Dir(path)}
}

// Encode returns the text of the file.
func (m Marker) Encode() []byte { return fmt.Appendf(nil, format, m.Folder, m.Origin) }

// Read reads a marker, or returns [ErrNotMarker].
func Read(file io.ReaderAt) (m Marker, err error) {
	data, err := io.ReadAll(io.NewSectionReader(file, 0, maxSize))
	if err != nil {
		return m, err
	}
	text := string(data)
	if !strings.HasPrefix(text, signature) {
		return m, ErrNotMarker
	}
	if _, err := fmt.Sscanf(text, format, &m.Folder, &m.Origin); err != nil || filepath.Base(m.Folder) != m.Folder || !folderName.MatchString(m.Folder) {
		return Marker{}, fmt.Errorf("%w: the marker is damaged, or from a newer ringshard; give the path of the store's folder, NAME.ringshard-*, instead", backend.ErrCorrupt)
	}
	return m, nil
}

// Beside returns the path that the store's folder should have, for a marker at path.
func (m Marker) Beside(path string) string { return filepath.Join(filepath.Dir(path), m.Folder) }

// find looks for the folder beside the marker, and then where the marker may have been moved from.
func (m Marker) find(path string) (folder string, err error) {
	for _, folder := range []string{m.Beside(path), filepath.Join(m.Origin, m.Folder)} {
		if _, err := os.Stat(folder); !errors.Is(err, fs.ErrNotExist) {
			return folder, err
		}
	}
	return "", fmt.Errorf("%w: %s is only a marker, and the folder with its data is missing: put that at %s", backend.ErrCorrupt, path, m.Beside(path))
}

// Locate returns the store's folder, for a marker at an absolute path without links. It
// refuses a copy of a marker that is still in use, which would pass for a copy of the data.
func (m Marker) Locate(path string) (folder string, err error) {
	if folder, err = m.find(path); err != nil {
		return "", err
	}
	if claimant := claimantOf(folder); claimant != "" && !sameFile(claimant, path) {
		if other, err := readFile(claimant); err == nil {
			if theirs, err := other.find(claimant); err == nil && sameFile(theirs, folder) {
				return "", fmt.Errorf("%s is a copy of the marker %s, and has no data of its own: copy a database with Tx.CopyFile, or remove one of the two", path, claimant)
			}
		}
	}
	return folder, nil
}

// Claim notes in a store's folder that its marker is at path.
func Claim(folder, path string) error {
	if claimantOf(folder) == path {
		return nil
	}
	return disk.Replace(disk.OwnerOf(folder).Dir(folder), claimName, strings.NewReader(path))
}

func claimantOf(folder string) string {
	path, _ := os.ReadFile(filepath.Join(folder, claimName)) // without it, any marker will do
	return string(path)
}

// Resolve returns the store's folder if location is the path of a marker, and else location.
func Resolve(location string) (string, error) {
	m, err := readFile(location)
	if errors.Is(err, ErrNotMarker) {
		return location, nil
	} else if err != nil {
		return "", fmt.Errorf("open %s: %w", location, err)
	}
	path, err := filepath.Abs(location)
	if err != nil {
		return "", err
	}
	return m.Locate(disk.RealPath(path))
}

func readFile(path string) (m Marker, err error) {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return m, ErrNotMarker
	}
	file, err := os.Open(path)
	if err != nil {
		return m, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	return Read(file)
}

func sameFile(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(first, second)
}
