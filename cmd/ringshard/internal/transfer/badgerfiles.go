package transfer

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/dgraph-io/badger/v4"
	sst "github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/ristretto/v2/z"

	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/store"
)

const (
	badgerLogs   = "[0-9][0-9][0-9][0-9][0-9][0-9].vlog"
	badgerTables = "[0-9][0-9][0-9][0-9][0-9][0-9].sst"

	// A MANIFEST starts with the magic, two bytes that the program may choose, and two of the version.
	badgerMagic   = "Bdgr"
	badgerVersion = 8 // Badger 3 and 4 write it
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
	return err == nil && strings.HasPrefix(head, badgerMagic)
}

// isBadgerBackup knows the start of what DB.Backup writes: a length of eight bytes, and a list of entries.
func isBadgerBackup(head string) bool {
	return len(head) > 10 && head[:4] != "\x00\x00\x00\x00" && head[4:9] == "\x00\x00\x00\x00\x0a"
}

// inspectBadger refuses a folder that Badger must not open, and returns the options
// for one that it may. Even read-only, Badger deletes each table that the MANIFEST
// does not list, and a damaged table makes it panic where no caller can recover.
func inspectBadger(o badger.Options) (badger.Options, error) {
	manifest, err := readBadgerManifest(&o)
	if err != nil {
		return o, err
	}
	o.MaxLevels = max(o.MaxLevels, len(manifest.Levels))
	if _, err := badger.OpenKeyRegistry(badger.KeyRegistryOptions{Dir: o.Dir, ReadOnly: true}); errors.Is(err, badger.ErrEncryptionKeyMismatch) {
		return o, errors.New("this Badger folder is encrypted: have its program write the keys as JSON Lines")
	}
	files, err := os.ReadDir(o.Dir)
	if err != nil {
		return o, err
	}
	for _, file := range files {
		id, isTable := sst.ParseFileID(file.Name())
		if _, listed := manifest.Tables[id]; isTable && !listed {
			return o, fmt.Errorf("the MANIFEST of this Badger folder does not list the table %s, as after a crash or in a copy of a running database: "+
				"copy it again while its program is stopped or, to go without that table's keys, move the table out", file.Name())
		} else if strings.HasSuffix(file.Name(), ".mem") {
			return o, fmt.Errorf("this Badger folder was not closed, so its last writes are still in %s: have its program open and close it, or a copy of it, once", file.Name())
		}
	}
	for id, listed := range manifest.Tables {
		if err := checkBadgerTable(sst.NewFilename(id, o.Dir), sst.Options{BlockSize: o.BlockSize, Compression: listed.Compression}); err != nil {
			return o, fmt.Errorf("the Badger table %s: %w", sst.IDToFilename(id), err)
		}
	}
	return o, nil
}

// readBadgerManifest also sets the program's own magic number in o.
func readBadgerManifest(o *badger.Options) (_ badger.Manifest, err error) {
	var none badger.Manifest
	f, err := os.Open(filepath.Join(o.Dir, badger.ManifestFilename))
	if err != nil {
		return none, fmt.Errorf("cannot read it as a Badger folder: %w", err)
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	var head [8]byte
	if _, err := f.ReadAt(head[:], 0); err != nil || string(head[:4]) != badgerMagic {
		return none, errors.New("its MANIFEST is not one of Badger: to store its files as they are, use --format folder")
	}
	if version := binary.BigEndian.Uint16(head[6:]); version != badgerVersion {
		return none, fmt.Errorf("this folder is of another version of Badger (format %d, where Badger 3 and 4 have %d): "+
			"run 'badger backup' of that version and 'badger restore' of version 4, and import the new folder", version, badgerVersion)
	}
	o.ExternalMagicVersion = binary.BigEndian.Uint16(head[4:])
	manifest, _, err := badger.ReplayManifestFile(f, o.ExternalMagicVersion, *o)
	if err != nil && !errors.As(err, new(*fs.PathError)) {
		return none, fmt.Errorf("%w: Badger's MANIFEST: %w", store.ErrCorrupt, err)
	}
	return manifest, err
}

func checkBadgerTable(path string, o sst.Options) (err error) {
	if info, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		return fmt.Errorf("%w: it is missing or empty, though the MANIFEST lists it", store.ErrCorrupt)
	}
	file, err := z.OpenMmapFile(path, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close(-1)) }()
	if closeguard.Faults(func() error { _, err := sst.OpenTable(file, o); return err }) != nil {
		return fmt.Errorf("%w: its index or its last block cannot be read", store.ErrCorrupt)
	}
	return nil
}
