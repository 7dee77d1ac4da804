package pebble

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/cespare/xxhash/v2"
	"github.com/cockroachdb/pebble/v2"

	"github.com/ringshard/ringshard/backend/internal/embedded"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// Pebble removes a compaction's tables one by one, as their last readers end, so a kill can leave
// some. A salvage without the manifest must not read those: the compaction has dropped deletes and
// numbered its writes 0, so their older writes would win.
//
// So one line in a file names them, after its checksum. It is overwritten in place and never
// synced: it may lag, or be missing or torn, but never names a table in use.
const replacedName = "REPLACED"

// readReplaced returns the names of the tables that compactions have replaced, as far as that is known.
func readReplaced(folder *embedded.Folder) ([]string, error) {
	data, err := os.ReadFile(folder.Path(replacedName))
	if disk.IsRefusal(err) && !errors.Is(err, syscall.EIO) {
		return nil, err
	}
	line, _, _ := bytes.Cut(data, []byte("\n"))
	sum, names, _ := strings.Cut(string(line), " ")
	if sum != strconv.FormatUint(xxhash.Sum64String(names), 16) {
		return nil, nil
	}
	return strings.Fields(names), nil
}

// tablesToSalvage leaves out the replaced tables, unless Pebble misses a table that a sound
// manifest lists. They may then hold the only copy of its writes.
func tablesToSalvage(folder *embedded.Folder, soundManifest bool) ([]embedded.NumberedFile, error) {
	tables, err := folder.Numbered(".sst", 0)
	if err != nil {
		return nil, err
	}
	if soundManifest {
		if _, missing := newestListed(folder); missing != nil {
			return tables, nil //nolint:nilerr // that is what the salvage is for
		}
	}
	replaced, err := readReplaced(folder)
	return slices.DeleteFunc(tables, func(f embedded.NumberedFile) bool { return slices.Contains(replaced, f.Name) }), err
}

// noteReplaced is called by Pebble under its lock, when a compaction's edit is durable and none of its tables is removed yet.
func (s *fileSystem) noteReplaced(info pebble.CompactionInfo) {
	var added []string
	for _, level := range info.Input {
		for _, table := range level.Tables {
			if !slices.ContainsFunc(info.Output.Tables, func(moved pebble.TableInfo) bool { return moved.FileNum == table.FileNum }) {
				added = append(added, fmt.Sprintf("%06d.sst", uint64(table.FileNum)))
			}
		}
	}
	if info.Err != nil || len(added) == 0 || !s.mayChange() { // once frozen, the edit was dropped
		return
	}
	left, err := readReplaced(s.folder)
	if err != nil {
		return
	}
	left = slices.DeleteFunc(left, func(name string) bool {
		_, err := os.Lstat(s.folder.Path(name))
		return errors.Is(err, fs.ErrNotExist)
	})
	if file, err := os.OpenFile(s.folder.Path(replacedName), os.O_WRONLY|os.O_CREATE, disk.FileMode); err == nil {
		names := strings.Join(append(left, added...), " ")
		_, _ = fmt.Fprintf(file, "%x %s\n", xxhash.Sum64String(names), names) // or it lags
		_ = file.Close()
	}
}
