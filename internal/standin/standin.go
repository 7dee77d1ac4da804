// Package standin makes a marker and its data folder act like the one file that a program takes them for.
//
// A program renames, copies and removes only the marker. Each writable opening makes up for that:
//
//   - create.go puts a marker in the place of an empty file, or of another library's database.
//   - settle.go brings the folder to the marker's place and name, and gives it the marker's mode.
//     If that place is on another disk, carry.go copies it.
//   - free.go frees a folder whose database has been compacted and replaced, and reports the other
//     folders that have lost their markers.
//   - edition.go makes the copies of a marker old once the data changes, so that they are refused.
//
// Two rules hold throughout. After a kill at any step, the marker finds a whole folder. And no folder
// is freed unasked, unless its marker is known to be gone and another folder has all of its data.
//
// The package knows nothing of a library's API, or of how its data becomes records.
package standin

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/store"
)

const manifestName = "MANIFEST"

// A Site is the path of a database, and how it is being opened.
type Site struct {
	// Path is absolute, and has no links.
	Path    string
	Options store.Options
	Patience
}

// A Step names a point after which a kill must lose nothing.
type Step string

// The steps of making a database, of bringing its folder along, and of freeing one.
const (
	Drafted Step = "drafted"
	Filled  Step = "filled"
	Kept    Step = "kept"
	Placed  Step = "placed"

	Copied  Step = "copied"
	Brought Step = "brought"
	Linked  Step = "linked"
	Renewed Step = "renewed"

	Condemned Step = "condemned"
)

// Reached is called after each step. Tests stop the process there.
var Reached = func(Step) {}

// background is the context of all calls, since the APIs that are imitated have none.
var background = context.Background()

func (s *Site) log() *slog.Logger { return cmp.Or(s.Options.Logger, slog.New(slog.DiscardHandler)) }

// IsStore reports whether a path is a store's own folder.
func IsStore(path string) bool { return exists(filepath.Join(path, manifestName)) }

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// CheckOutside refuses a path that is a part of a database or a store. A program that walks a tree and
// opens every file would otherwise convert the shards, which are bbolt files. A kept original may be read.
func (s *Site) CheckOutside() error {
	dir, name := filepath.Dir(s.Path), filepath.Base(s.Path)
	if s.Options.ReadOnly && strings.HasPrefix(name, OriginalName) {
		return nil
	}
	inside := home.BucketFile.MatchString(name) || home.IsOwn(name) && IsStore(dir) || strings.HasSuffix(dir, draftSuffix)
	for at := dir; !inside && at != filepath.Dir(at); at = filepath.Dir(at) {
		inside = marker.IsFolderName(at) && IsStore(at)
	}
	if inside {
		return fmt.Errorf("%s is not a database, but a part of the data of one: leave that folder out, or copy the file elsewhere", s.Path)
	}
	return nil
}
