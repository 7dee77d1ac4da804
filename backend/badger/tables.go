package badger

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/table"
	"github.com/dgraph-io/badger/v4/y"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// listTables returns the tables that the MANIFEST names.
func listTables(dir string) (tables map[uint64]badger.TableManifest, err error) {
	f, err := os.Open(filepath.Join(dir, badger.ManifestFilename))
	if errors.Is(err, fs.ErrNotExist) { // Badger would write a new one, and delete every table
		return nil, fmt.Errorf("%w: Badger's MANIFEST is missing", backend.ErrCorrupt)
	} else if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	err = closeguard.Faults(func() error {
		m, _, err := badger.ReplayManifestFile(f, 0, settings(dir, backend.Config{}))
		tables = m.Tables
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("%w: Badger's MANIFEST: %w", backend.ErrCorrupt, err)
	}
	return tables, nil
}

// checkTables reads every table before Badger does. Badger panics on a damaged one
// in goroutines of its own, or reads past it to an older value.
func checkTables(dir string) error {
	tables, err := listTables(dir)
	if err != nil {
		return err
	}
	for id := range tables {
		if err := checkTable(dir, id, true); err != nil {
			return err
		}
	}
	// Badger deletes tables that it does not know. Only a crash, which leaves
	// the LOCK file too, is a good reason for there to be any.
	if _, err := os.Stat(filepath.Join(dir, "LOCK")); err == nil {
		return nil
	}
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if id, ok := table.ParseFileID(entry.Name()); ok {
			if _, listed := tables[id]; !listed {
				return fmt.Errorf("%w: Badger's MANIFEST does not list %s", backend.ErrCorrupt, entry.Name())
			}
		}
	}
	return err
}

func tableOptions() table.Options { return table.Options{BlockSize: 4 << 10, TableSize: 4 << 10} }

// checkTable checks a table's index and, if blocks is set, all of it.
func checkTable(dir string, id uint64, blocks bool) error {
	data, err := os.ReadFile(table.NewFilename(id, dir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err != nil || closeguard.Faults(func() error {
		t, err := table.OpenInMemoryTable(data, id, new(tableOptions()))
		if err == nil && blocks {
			err = t.VerifyChecksum()
		}
		return err
	}) != nil {
		return fmt.Errorf("%w: the table %s is missing or fails its checksum", backend.ErrCorrupt, table.IDToFilename(id))
	}
	return nil
}

// openCopy opens a temporary copy of dir for a salvage, since Badger must write to
// recover from a crash. A table that cannot be opened gives way to one without records.
func openCopy(dir string, c backend.Config) (d *database, err error) {
	tables, err := listTables(dir)
	if err != nil {
		return nil, err
	}
	temp, err := os.MkdirTemp("", "ringshard-salvage-")
	if err != nil {
		return nil, err
	}
	err = os.CopyFS(temp, os.DirFS(dir))
	for id := range tables {
		if err == nil && checkTable(temp, id, false) != nil {
			b := table.NewTableBuilder(tableOptions())
			b.Add(y.KeyWithTs(fmt.Appendf(nil, "%c%d", prefix-1, id), 1), y.ValueStruct{}, 0)
			err = os.WriteFile(table.NewFilename(id, temp), b.Finish(), disk.FileMode)
			b.Close()
		}
	}
	if err == nil {
		d, err = open(temp, backend.Config{Memory: c.Memory, Salvage: true})
	}
	if err != nil {
		return nil, errors.Join(err, os.RemoveAll(temp))
	}
	d.options.ReadOnly, d.temporary = true, true
	return d, nil
}
