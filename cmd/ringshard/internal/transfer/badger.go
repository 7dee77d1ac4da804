package transfer

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/dgraph-io/badger/v4"

	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/store"
)

// A badgerFolder gives the latest value of each key that has not expired.
type badgerFolder struct {
	path     string
	expiring int
	// Badger only logs a value that it cannot read, and returns it empty.
	failure error
}

func (b *badgerFolder) Errorf(format string, args ...any) {
	b.failure = fmt.Errorf("%w: Badger reports: %.200s", store.ErrCorrupt, fmt.Sprintf(format, args...))
}
func (*badgerFolder) Warningf(string, ...any) {}
func (*badgerFolder) Infof(string, ...any)    {}
func (*badgerFolder) Debugf(string, ...any)   {}

func (b *badgerFolder) each(visit visitor) error {
	if _, err := os.Stat(filepath.Join(b.path, badger.ManifestFilename)); err != nil {
		return fmt.Errorf("cannot read it as a Badger folder: %w", err)
	}
	return closeguard.Faults(func() (err error) {
		db, err := badger.Open(badger.DefaultOptions(b.path).WithReadOnly(true).WithLogger(b).WithVerifyValueChecksum(true))
		if err != nil {
			reason, _, _ := strings.Cut(err.Error(), "\n")
			if strings.Contains(reason, "Cannot acquire directory lock") {
				return errInUse
			}
			return fmt.Errorf("cannot read it as a Badger 4 folder; if its program crashed, have that open and close it once: %s", reason)
		}
		defer func() { err = errors.Join(err, db.Close()) }()
		// An iterator skips a block that it cannot read.
		if err := db.VerifyChecksum(); err != nil {
			return fmt.Errorf("%w: %.200s", store.ErrCorrupt, err.Error())
		}
		return db.View(func(txn *badger.Txn) error { return b.walk(txn, visit) })
	})
}

func (b *badgerFolder) walk(txn *badger.Txn, visit visitor) error {
	it := txn.NewIterator(badger.IteratorOptions{})
	defer it.Close()
	b.expiring = 0
	for it.Rewind(); it.Valid(); it.Next() {
		item := it.Item()
		if item.ExpiresAt() != 0 {
			b.expiring++
		}
		if err := item.Value(func(value []byte) error {
			if b.failure != nil {
				return fmt.Errorf("key %.100q: %w", item.Key(), b.failure)
			}
			return visit(item.Key(), value, 0)
		}); err != nil {
			return err
		}
	}
	return nil
}

func (b *badgerFolder) notes() []string {
	if b.expiring == 0 {
		return nil
	}
	return []string{fmt.Sprintf("keys with a time to live: %d; in the store they do not expire", b.expiring)}
}
