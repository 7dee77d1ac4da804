package badger

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
	"github.com/dgraph-io/badger/v4/table"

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
		m, _, err := badger.ReplayManifestFile(f, 0, settings(dir, minMemTable))
		tables = m.Tables
		return err
	})
	if err != nil {
		return nil, disk.DamageUnlessRefused(fmt.Errorf("the MANIFEST of Badger: %w", err))
	}
	return tables, nil
}

func tableOptions() table.Options {
	return table.Options{BlockSize: 4 << 10, TableSize: 4 << 10, BloomFalsePositive: 0.01}
}

// readTable reads a table into memory, and checks it as far as mode says: its index
// always, and with options.OnBlockRead all of it.
func readTable(dir string, id uint64, mode options.ChecksumVerificationMode) (t *table.Table, err error) {
	data, err := os.ReadFile(table.NewFilename(id, dir))
	if disk.IsRefusal(err) {
		return nil, err
	}
	if err != nil || closeguard.Faults(func() (err error) {
		o := tableOptions()
		o.ChkMode = mode
		if t, err = table.OpenInMemoryTable(data, id, &o); err == nil && mode == options.OnBlockRead {
			err = t.VerifyChecksum()
		}
		return err
	}) != nil {
		return nil, fmt.Errorf("%w: the table %s is missing or fails its checksum", backend.ErrCorrupt, table.IDToFilename(id))
	}
	return t, nil
}
