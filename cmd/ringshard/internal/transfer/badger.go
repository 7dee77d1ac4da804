package transfer

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/gofrs/flock"

	"github.com/ringshard/ringshard/internal/platform/closeguard"
	"github.com/ringshard/ringshard/store"
)

// A badgerFolder gives the latest value of each key that has not expired.
type badgerFolder struct {
	path string
	now  time.Time // every reading sees the same keys as expired
	// Badger only logs a value that it cannot read, and returns it empty.
	failure error
}

func newBadgerFolder(path string) *badgerFolder { return &badgerFolder{path: path, now: time.Now()} }

func (b *badgerFolder) Errorf(format string, args ...any) {
	if b.failure == nil {
		b.failure = fmt.Errorf("%w: Badger reports: %.200s", store.ErrCorrupt, fmt.Sprintf(format, args...))
	}
}
func (*badgerFolder) Warningf(string, ...any) {}
func (*badgerFolder) Infof(string, ...any)    {}
func (*badgerFolder) Debugf(string, ...any)   {}

func (b *badgerFolder) each(n *notes, visit visitor) (err error) {
	// This is the lock that Badger takes. With it, what inspectBadger finds still holds for Open.
	lock := flock.New(b.path, flock.SetFlag(os.O_RDONLY))
	if locked, err := lock.TryRLock(); err != nil {
		return err
	} else if !locked {
		return errInUse
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	return closeguard.Faults(func() (err error) {
		options, err := inspectBadger(badger.DefaultOptions(b.path).WithReadOnly(true).WithLogger(b).WithVerifyValueChecksum(true))
		if err != nil {
			return err
		}
		// A managed database shows its versions, whichever numbers its program gave them.
		db, err := badger.OpenManaged(options)
		if err != nil {
			reason, _, _ := strings.Cut(err.Error(), "\n")
			return fmt.Errorf("cannot read it as a Badger 4 folder; if its program crashed, have that open and close it once: %s", reason)
		}
		defer func() { err = errors.Join(err, db.Close()) }()
		// An iterator skips a block that it cannot read.
		if err := db.VerifyChecksum(); err != nil {
			return fmt.Errorf("%w: %.200s", store.ErrCorrupt, err.Error())
		}
		txn := db.NewTransactionAt(math.MaxUint64, false)
		defer txn.Discard()
		return b.walk(txn, n, visit)
	})
}

func (b *badgerFolder) walk(txn *badger.Txn, n *notes, visit visitor) error {
	it := txn.NewIterator(badger.IteratorOptions{AllVersions: true})
	defer it.Close()
	var e entry
	for it.Rewind(); it.Valid(); {
		item := it.Item()
		e.key, e.expires = item.KeyCopy(e.key), time.Time{}
		if item.ExpiresAt() != 0 {
			e.expires = time.Unix(int64(min(item.ExpiresAt(), 1<<40)), 0)
		}
		live := b.isLive(item)
		keepsEarlier, operand := live && !item.DiscardEarlierVersions(), live && isMergeOperand(item)
		if live {
			if item.UserMeta() != 0 {
				n.count("keys with a byte of user metadata: %s; that was left out", e.place())
			}
			if err := b.visitValue(item, e, visit); err != nil {
				return err
			}
		} else if !e.expires.IsZero() {
			n.count("keys that have expired: %s; they were left out", e.place())
		}
		sameKey := func() bool { return it.Valid() && bytes.Equal(it.Item().Key(), e.key) }
		switch it.Next(); {
		case !keepsEarlier || !sameKey() || !b.isLive(it.Item()):
		case operand:
			n.count("keys with merge operands that are not folded yet: %s; only the last operand was imported, "+
				"so have the source's program stop its merge operators, and import again", e.place())
		default:
			n.count("keys with earlier versions: %s; only the latest was imported", e.place())
		}
		for sameKey() {
			it.Next()
		}
	}
	return b.failure
}

func (b *badgerFolder) isLive(item *badger.Item) bool {
	if item.ExpiresAt() != 0 { // a deletion has no expiry
		return item.ExpiresAt() > uint64(b.now.Unix())
	}
	return !item.IsDeletedOrExpired()
}

// isMergeOperand reads the bit from the item's description, the only place where Badger shows it.
func isMergeOperand(item *badger.Item) bool {
	const mergeBit = 1 << 3
	text := item.String()
	meta, err := strconv.ParseUint(text[strings.LastIndexByte(text, '=')+1:], 16, 8)
	return err == nil && meta&mergeBit != 0
}

func (b *badgerFolder) visitValue(item *badger.Item, e entry, visit visitor) error {
	return item.Value(func(value []byte) error {
		if e.value = value; b.failure == nil {
			return visit(e)
		}
		if len(filesLike(b.path, badgerLogs)) == 0 {
			return fmt.Errorf("%s: its value is in Badger's value log, and the folder has no .vlog file: put links to those of the program's ValueDir into a copy of the folder", e.place())
		}
		return fmt.Errorf("%s: %w", e.place(), b.failure)
	})
}
