package transfer

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/dgraph-io/badger/v4"

	"github.com/ringshard/ringshard/internal/format/marker"
)

const (
	badgerLogs   = "[0-9][0-9][0-9][0-9][0-9][0-9].vlog"
	badgerTables = "[0-9][0-9][0-9][0-9][0-9][0-9].sst"
)

// filesLike returns the names in dir that match a pattern.
func filesLike(dir, pattern string) []string {
	names, _ := fs.Glob(os.DirFS(dir), pattern) // the patterns are valid
	return names
}

func hasBadgerMagic(dir string) bool {
	path := filepath.Join(dir, badger.ManifestFilename)
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return false
	}
	head, err := readHead(path)
	return err == nil && strings.HasPrefix(head, marker.BadgerMagic)
}

// isBadgerBackup knows the start of what DB.Backup writes: a length of eight bytes, and a list of entries.
func isBadgerBackup(head string) bool {
	return len(head) > 10 && head[:4] != "\x00\x00\x00\x00" && head[4:9] == "\x00\x00\x00\x00\x0a"
}
