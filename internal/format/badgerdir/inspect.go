package badgerdir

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

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
)

// A MANIFEST starts with the magic, two bytes that the program may choose, and two of the version.
const version = 8 // Badger 3 and 4 write it

// An uncleanError says why Badger would have to change a folder before it could read it.
type uncleanError string

func (e uncleanError) Error() string { return string(e) }

// IsUnclean reports whether [Read] has refused a folder that [Recover] can make readable.
func IsUnclean(err error) bool { return errors.As(err, new(uncleanError)) }

// inspect refuses a folder that Badger must not open, and returns the options
// for one that it may. Even read-only, Badger deletes each table that the MANIFEST
// does not list, and a damaged table makes it panic where no caller can recover.
func inspect(o badger.Options) (badger.Options, error) {
	manifest, err := readManifest(&o)
	if err != nil {
		return o, err
	}
	o.MaxLevels = max(o.MaxLevels, len(manifest.Levels))
	_, err = badger.OpenKeyRegistry(badger.KeyRegistryOptions{Dir: o.Dir, ReadOnly: true})
	if errors.Is(err, badger.ErrEncryptionKeyMismatch) {
		return o, ErrEncrypted
	}
	for id, listed := range manifest.Tables {
		if err := checkTable(sst.NewFilename(id, o.Dir), sst.Options{BlockSize: o.BlockSize, Compression: listed.Compression}); err != nil {
			return o, fmt.Errorf("the Badger table %s: %w", sst.IDToFilename(id), err)
		}
	}
	files, err := os.ReadDir(o.Dir)
	if err != nil {
		return o, err
	}
	for _, file := range files {
		id, isTable := sst.ParseFileID(file.Name())
		if _, listed := manifest.Tables[id]; isTable && !listed {
			return o, uncleanError(fmt.Sprintf("the MANIFEST of this Badger folder does not list the table %s, "+
				"as after a crash or in a copy of a running database: "+
				"copy it again while its program is stopped or, to go without that table's keys, move the table out", file.Name()))
		} else if strings.HasSuffix(file.Name(), ".mem") {
			return o, uncleanError(fmt.Sprintf("this Badger folder was not closed, so its last writes are still in %s: "+
				"have its program open and close it, or a copy of it, once", file.Name()))
		}
	}
	return o, nil
}

// readManifest also sets the program's own magic number in o.
func readManifest(o *badger.Options) (_ badger.Manifest, err error) {
	var none badger.Manifest
	f, err := os.Open(filepath.Join(o.Dir, badger.ManifestFilename))
	if err != nil {
		return none, fmt.Errorf("cannot read it as a Badger folder: %w", err)
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	var head [8]byte
	if _, err := f.ReadAt(head[:], 0); err != nil || string(head[:4]) != marker.BadgerMagic {
		return none, ErrForeign
	}
	if found := binary.BigEndian.Uint16(head[6:]); found != version {
		return none, fmt.Errorf("this folder is of another version of Badger (format %d, where Badger 3 and 4 have %d): "+
			"run 'badger backup' of that version and 'badger restore' of version 4, and use the new folder", found, version)
	}
	o.ExternalMagicVersion = binary.BigEndian.Uint16(head[4:])
	manifest, _, err := badger.ReplayManifestFile(f, o.ExternalMagicVersion, *o)
	if err != nil && !errors.As(err, new(*fs.PathError)) {
		return none, fmt.Errorf("%w: Badger's MANIFEST: %w", backend.ErrCorrupt, err)
	}
	return manifest, err
}

func checkTable(path string, o sst.Options) (err error) {
	if info, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		return fmt.Errorf("%w: it is missing or empty, though the MANIFEST lists it", backend.ErrCorrupt)
	}
	file, err := z.OpenMmapFile(path, os.O_RDONLY, 0)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close(-1)) }()
	if closeguard.Faults(func() error { _, err := sst.OpenTable(file, o); return err }) != nil {
		return fmt.Errorf("%w: its index or its last block cannot be read", backend.ErrCorrupt)
	}
	return nil
}
