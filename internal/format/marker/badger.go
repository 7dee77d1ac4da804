package marker

import (
	"fmt"
	"path/filepath"
	"strings"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// A database of package store/badger is a folder, which programs move and copy whole. So its marker
// is a fixed text, and its store has a fixed name beside that. The marker has the name of Badger's own
// manifest, since Badger refuses a folder with a foreign one, and would start empty in one without.
const (
	BadgerName   = "MANIFEST"
	BadgerFolder = "ringshard"
	BadgerText   = badgerSignature + "1\nThe data is in the folder \"" + BadgerFolder + "\". Keep the two together.\n"

	badgerSignature = "ringshard badger marker "
	// BadgerMagic starts Badger's own manifest.
	BadgerMagic = "Bdgr"
)

// BadgerFormatKey is [FormatKey] for such a database. Badger keeps its prefix from programs.
const BadgerFormatKey, BadgerFormatPrefix = "!badger!format", "badger "

// IsBadger reports whether the start of a file is that of such a marker.
func IsBadger(text []byte) bool { return strings.HasPrefix(string(text), badgerSignature) }

// ResolveBadger returns the store of such a database, or [ErrNotMarker] if dir is anything else.
func ResolveBadger(dir string) (string, error) {
	path := filepath.Join(dir, BadgerName)
	if !isRegular(path) {
		return "", ErrNotMarker
	}
	text, err := disk.ReadStart(path, maxSize)
	folder := filepath.Join(dir, BadgerFolder)
	switch {
	case err != nil:
		return "", err
	case !IsBadger(text):
		return "", ErrNotMarker
	case string(text) != BadgerText:
		return "", fmt.Errorf("%w: the marker %s is damaged, or from a newer ringshard; give the folder %s instead",
			backend.ErrCorrupt, path, folder)
	}
	return folder, nil
}
