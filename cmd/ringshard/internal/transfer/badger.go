package transfer

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/gofrs/flock"

	"github.com/ringshard/ringshard/internal/format/badgerdir"
)

// A badgerFolder gives the latest value of each key that has not expired.
type badgerFolder struct {
	path string
	now  time.Time // every reading sees the same keys as expired
}

func newBadgerFolder(path string) *badgerFolder { return &badgerFolder{path: path, now: time.Now()} }

func (b *badgerFolder) each(n *notes, visit visitor) (err error) {
	// This is the lock that Badger takes. With it, what is found before Badger opens the folder still holds then.
	lock := flock.New(b.path, flock.SetFlag(os.O_RDONLY))
	if locked, err := lock.TryRLock(); err != nil {
		return err
	} else if !locked {
		return errInUse
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	err = badgerdir.Read(badger.DefaultOptions(b.path), func(r *badgerdir.Reader) error { return b.walk(r, n, visit) })
	switch {
	case errors.Is(err, badgerdir.ErrEncrypted):
		return fmt.Errorf("%w: have its program write the keys as JSON Lines", err)
	case errors.Is(err, badgerdir.ErrForeign):
		return fmt.Errorf("%w: to store its files as they are, use --format folder", err)
	}
	return err
}

func (b *badgerFolder) walk(r *badgerdir.Reader, n *notes, visit visitor) error {
	it := r.NewIterator()
	defer it.Close()
	var e entry
	for it.Rewind(); it.Valid(); {
		item := it.Item()
		e.key, e.expires = item.KeyCopy(e.key), time.Time{}
		if item.ExpiresAt() != 0 {
			e.expires = time.Unix(int64(min(item.ExpiresAt(), 1<<40)), 0)
		}
		live := b.isLive(item)
		keepsEarlier, operand := live && !item.DiscardEarlierVersions(), live && badgerdir.IsMergeOperand(item)
		if live {
			if item.UserMeta() != 0 {
				n.count("keys with a byte of user metadata: %s; that was left out", e.place())
			}
			if err := b.visitValue(r, item, e, visit); err != nil {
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
	return nil
}

func (b *badgerFolder) isLive(item *badger.Item) bool {
	if item.ExpiresAt() != 0 { // a deletion has no expiry
		return item.ExpiresAt() > uint64(b.now.Unix())
	}
	return !item.IsDeletedOrExpired()
}

func (b *badgerFolder) visitValue(r *badgerdir.Reader, item *badger.Item, e entry, visit visitor) error {
	return item.Value(func(value []byte) error {
		if e.value = value; r.Err() == nil {
			return visit(e)
		}
		if len(filesLike(b.path, badgerLogs)) == 0 {
			return fmt.Errorf("%s: its value is in Badger's value log, and the folder has no .vlog file: "+
				"put links to those of the program's ValueDir into a copy of the folder", e.place())
		}
		return fmt.Errorf("%s: %w", e.place(), r.Err())
	})
}
