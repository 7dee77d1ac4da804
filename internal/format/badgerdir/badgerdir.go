// Package badgerdir reads a program's own Badger folder without changing it, for an import or a conversion.
// Badger passes over much damage in silence, so each such place is checked here. The caller holds Badger's lock on the folder.
package badgerdir

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/dgraph-io/badger/v4"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/closeguard"
)

// The bits of an entry's meta byte, as Badger shows them in a backup and in an item's description.
const (
	Deleted         = 1 << 0
	DiscardsEarlier = 1 << 2
	MergeOperand    = 1 << 3
)

var (
	// ErrEncrypted refuses a folder that needs a key.
	ErrEncrypted = errors.New("this Badger folder is encrypted")
	// ErrForeign refuses another program's folder.
	ErrForeign = errors.New("its MANIFEST is not one of Badger")
)

// IsFile reports whether Badger gives a name to a file in its folder. It leaves out the manifest, and the lock.
func IsFile(name string) bool {
	extension := filepath.Ext(name)
	if _, err := strconv.ParseUint(strings.TrimSuffix(name, extension), 10, 64); err == nil {
		return extension == ".sst" || extension == ".vlog" || extension == ".mem"
	}
	return slices.Contains([]string{badger.KeyRegistryFileName, badger.KeyRegistryRewriteFileName, "DISCARD", "MANIFEST-REWRITE"}, name)
}

// A Reader is an open folder.
type Reader struct {
	DB  *badger.DB
	txn *badger.Txn
	log *errorLog
}

// Read calls fn with the folder that the options' Dir and ValueDir name, and returns any failure that Badger has only logged.
func Read(o badger.Options, fn func(*Reader) error) error {
	r := &Reader{log: new(errorLog)}
	return closeguard.Faults(func() (err error) {
		options, err := inspect(o.WithReadOnly(true).WithLogger(r.log).WithVerifyValueChecksum(true).WithBypassLockGuard(true))
		if err != nil {
			return err
		}
		// A managed database shows its versions, whichever numbers its program gave them.
		if r.DB, err = badger.OpenManaged(options); err != nil {
			const advice = "cannot read it as a Badger 4 folder; if its program crashed, have that open and close it once: "
			return uncleanError(advice + firstLine(err))
		}
		defer func() { err = errors.Join(err, r.DB.Close()) }()
		// An iterator skips a block that it cannot read.
		if err := r.DB.VerifyChecksum(); err != nil {
			return fmt.Errorf("%w: %.200s", backend.ErrCorrupt, err.Error())
		}
		r.txn = r.DB.NewTransactionAt(math.MaxUint64, false)
		defer r.txn.Discard()
		if err := fn(r); err != nil {
			return err
		}
		return r.Err()
	})
}

func firstLine(err error) string {
	line, _, _ := strings.Cut(err.Error(), "\n")
	return line
}

// NewIterator returns one over all versions, deleted ones too. The caller closes it.
func (r *Reader) NewIterator() *badger.Iterator {
	return r.txn.NewIterator(badger.IteratorOptions{AllVersions: true})
}

// Err must be asked after each value, since Badger only logs one that it cannot read, and returns it empty.
func (r *Reader) Err() error { return r.log.err() }

// IsMergeOperand reads the bit from the item's description, the only place where Badger shows it.
func IsMergeOperand(item *badger.Item) bool {
	text := item.String()
	meta, err := strconv.ParseUint(text[strings.LastIndexByte(text, '=')+1:], 16, 8)
	return err == nil && meta&MergeOperand != 0
}
