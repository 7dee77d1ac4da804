// Package marker is the small text file that stands at the path of a database of
// package store/bbolt. It names the data folder, which holds the store. It is only ever
// replaced whole, and bbolt refuses it as an invalid database.
//
// This package reads a marker, finds its folder (find.go), and tells from a folder what has
// become of its marker (folder.go). Package standin makes, moves and frees them.
// A database of package store/badger has a simpler marker (badger.go).
package marker

import (
	"crypto/rand"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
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
)

// FormatKey is a key in the store of every such database, so it tells one that is reached without its marker.
// Its value is FormatPrefix and the version of the layout.
const FormatKey, FormatPrefix = "\x00format", "bbolt "

// folderSuffix ends the name of a data folder. A database keeps its suffix under every name.
var folderSuffix = regexp.MustCompile(`\.ringshard-[0-9a-f]{8}$`)

// ErrNotMarker means that a file is something else.
var ErrNotMarker = errors.New("not a marker")

// A Marker says where a store is.
type Marker struct {
	// Folder is a name without a path. Its random suffix keeps a new database from
	// finding the folder of one whose marker was removed or renamed.
	Folder string
	// Origin is the folder in which both were last opened for writing.
	Origin string
}

// New returns the marker for a new database at an absolute path.
func New(path string) Marker {
	var random [4]byte
	_, _ = rand.Read(random[:]) // it never fails
	return Marker{Folder: fmt.Sprintf(".ringshard-%x", random)}.At(path)
}

// At returns the marker as it should be at an absolute path: its folder is beside it, and named after it.
func (m Marker) At(path string) Marker {
	return Marker{filepath.Base(Sibling(path, folderSuffix.FindString(m.Folder))), filepath.Dir(path)}
}

// Sibling returns a path with a suffix added. It shortens a name that would be too long for the system.
func Sibling(path, suffix string) string {
	const longest = 255 - len(disk.TempSuffix)
	name := filepath.Base(path)
	if len(name)+len(suffix) > longest {
		sum := fmt.Sprintf("~%08x", crc32.ChecksumIEEE([]byte(name)))
		name = strings.ToValidUTF8(name[:longest-len(suffix)-len(sum)], "") + sum
	}
	return filepath.Join(filepath.Dir(path), name+suffix)
}

// Beside returns the path of the folder that the marker names, if that is beside a marker at path.
func (m Marker) Beside(path string) string { return filepath.Join(filepath.Dir(path), m.Folder) }

// fits reports whether a folder's name has the marker's suffix.
func (m Marker) fits(name string) bool {
	return strings.HasSuffix(name, folderSuffix.FindString(m.Folder))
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
	_, err = fmt.Sscanf(text, format, &m.Folder, &m.Origin)
	if err != nil || filepath.Base(m.Folder) != m.Folder || !IsFolderName(m.Folder) {
		return Marker{}, fmt.Errorf("%w: the marker is damaged, or from a newer ringshard; "+
			"give the path of the store's folder, NAME.ringshard-*, instead", backend.ErrCorrupt)
	}
	return m, nil
}

// Resolve returns the store's folder if location is the path of a database of either package, and else location.
func Resolve(location string) (string, error) {
	// If the file cannot be read, it is more likely a store's own manifest, and opening that will say so.
	if folder, err := ResolveBadger(location); err == nil || errors.Is(err, backend.ErrCorrupt) {
		return folder, err
	}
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
	folder, err := m.Locate(disk.RealPath(path))
	return string(folder), err
}

func isRegular(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

func readFile(path string) (m Marker, err error) {
	if !isRegular(path) {
		return m, ErrNotMarker
	}
	file, err := os.Open(path)
	if err != nil {
		return m, err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	return Read(file)
}

// SameFile reports whether two paths lead to one file or folder.
func SameFile(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(first, second)
}
