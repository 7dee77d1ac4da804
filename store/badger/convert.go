package badger

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"slices"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/pb"

	"github.com/ringshard/ringshard/internal/format/badgerdir"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/standin"
	"github.com/ringshard/ringshard/store"
)

// A source is what a new database starts with: nothing, or all that a Badger folder has.
type source struct {
	magic uint16
	// original says where that folder is, and is nil without one.
	original *badger.Options
	// scratch is where it is copied if Badger has to recover it.
	scratch string
	// valueLock is that of a separate ValueDir, or nil.
	valueLock *standin.File
}

// original returns the source for a locked Badger folder.
func (o *opener) original(dir, scratch string) (*source, error) {
	options := badger.DefaultOptions(dir).WithNamespaceOffset(o.opt.NamespaceOffset).WithBlockCacheSize(16 << 20)
	from := &source{magic: o.opt.ExternalMagicVersion, original: &options, scratch: scratch}
	if values := o.opt.ValueDir; values != "" && !marker.SameFile(values, dir) {
		lock, err := o.LockDir(values, o.store.ReadOnly)
		if errors.Is(err, fs.ErrNotExist) {
			return nil, fmt.Errorf("convert %s, which is unchanged: its ValueDir is missing: %w", o.opt.Dir, err)
		} else if err != nil {
			return nil, err
		}
		from.valueLock, options.ValueDir = lock, values
	}
	return from, nil
}

// Release unlocks the ValueDir.
func (f *source) Release() {
	if f.valueLock != nil {
		_ = f.valueLock.Close() // nothing was written
	}
}

// Size returns the room that the original takes, as a guess at its keys and values.
func (f *source) Size() int64 {
	if f.original == nil {
		return 0
	}
	size, _ := disk.SizeOf(f.original.Dir) // what cannot be read is not counted
	if f.valueLock != nil {
		values, _ := disk.SizeOf(f.original.ValueDir)
		size += values
	}
	return size
}

// Fill puts all of the source into an empty store, and compares the two.
func (f *source) Fill(s *store.Store) error {
	if f.original == nil {
		return f.putOwnRecords(s, 0)
	}
	convert := func(r *badgerdir.Reader) error { return f.convert(r, s) }
	err := badgerdir.Read(*f.original, convert)
	if badgerdir.IsUnclean(err) {
		var recovered badger.Options
		if recovered, err = badgerdir.Recover(background, *f.original, f.scratch); err == nil {
			err = badgerdir.Read(recovered, convert)
		}
		err = errors.Join(err, os.RemoveAll(f.scratch))
	}
	if errors.Is(err, badgerdir.ErrEncrypted) {
		return fmt.Errorf("%w: %w, and its data would be stored in the clear", ErrEncryptionKeyMismatch, err)
	}
	return err
}

func (f *source) putOwnRecords(s *store.Store, version uint64) error {
	note := versions{}.Note(version)
	noted, _ := record.Split(note.Key, note.Value)
	var batch store.Batch
	batch.Put(formatKey, fmt.Appendf(nil, formatText, f.magic))
	batch.Put(versionKey, noted)
	return s.Write(background, &batch)
}

func (f *source) convert(r *badgerdir.Reader, s *store.Store) error {
	if err := checkMagic(r.DB.Opts().ExternalMagicVersion, f.magic); err != nil {
		return err
	}
	if len(r.DB.BannedNamespaces()) > 0 {
		return notOffered("banned namespaces", "their keys would come back, so copy the others into a new database")
	}
	stats, err := s.Stats(background)
	if err != nil {
		return err
	}
	_, err = s.LoadItems(background, func(yield func(store.Item, error) bool) {
		var data []byte
		for l, err := range liveKeys(r) {
			if err != nil {
				yield(store.Item{}, err)
				return
			}
			data = l.appendTo(data[:0])
			item := store.Item{Entry: store.Entry{Key: l.key, Value: data}}
			if l.expires() != 0 {
				item.Expires = time.Unix(0, l.expires())
			}
			if len(l.key) > stats.MaxKeySize || len(data) > stats.MaxValueSize {
				err = fmt.Errorf("%w: the key %.100q has %d bytes and a value of %d, and the limits here are %d and %d",
					store.ErrTooLarge, l.key, len(l.key), len(l.value), stats.MaxKeySize, stats.MaxValueSize-headerSize)
			}
			if !yield(item, err) {
				return
			}
		}
	})
	if err != nil {
		return err
	}
	// The comparison is to read what is in the shards, not what is still in memory.
	if err := cmp.Or(f.putOwnRecords(s, r.DB.MaxVersion()), s.Checkpoint(background)); err != nil {
		return err
	}
	return newDB(Options{}, s, nil).View(func(txn *Txn) error { return compare(r, txn.NewIterator(DefaultIteratorOptions)) })
}

// liveKeys returns the keys of a Badger folder that are neither deleted nor expired, in order.
func liveKeys(r *badgerdir.Reader) iter.Seq2[*latest, error] {
	return func(yield func(*latest, error) bool) {
		it := r.NewIterator()
		defer it.Close()
		var kv pb.KV
		for it.Rewind(); it.Valid(); {
			err := readEntry(r, it.Item(), &kv)
			l := newLatest(&kv)
			for it.Next(); err == nil && it.Valid() && bytes.Equal(it.Item().Key(), l.key); it.Next() {
				if l.merging {
					err = readEntry(r, it.Item(), &kv)
					l.addEarlier(&kv)
				}
			}
			if err != nil {
				yield(nil, fmt.Errorf("the key %.100q, whose value may be in the ValueDir: %w", l.key, err))
				return
			}
			if !l.gone && !yield(l, nil) {
				return
			}
		}
	}
}

// readEntry sets kv to an item. It reuses the bytes of kv, and keeps those of the item's key.
func readEntry(r *badgerdir.Reader, item *badger.Item, kv *pb.KV) (err error) {
	var meta byte
	kv.Key, kv.Version, kv.ExpiresAt, kv.Value = item.Key(), item.Version(), item.ExpiresAt(), kv.Value[:0]
	switch {
	case item.IsDeletedOrExpired():
		meta = badgerdir.Deleted
	case item.DiscardEarlierVersions():
		meta = badgerdir.DiscardsEarlier
	case badgerdir.IsMergeOperand(item):
		meta = badgerdir.MergeOperand
	}
	if meta != badgerdir.Deleted {
		kv.Value, err = item.ValueCopy(kv.Value)
	}
	kv.Meta, kv.UserMeta = append(kv.Meta[:0], meta), append(kv.UserMeta[:0], item.UserMeta())
	return cmp.Or(err, r.Err())
}

// compare reads the folder and the database side by side, as a program would. A key may expire between the two reads.
func compare(r *badgerdir.Reader, ours *Iterator) error {
	defer ours.Close()
	differs := func(key []byte) error {
		return fmt.Errorf("%w: the converted data differs at the key %.100q", store.ErrCorrupt, key)
	}
	skipExpired := func(before []byte) {
		for ours.Valid() && ours.item.IsDeletedOrExpired() && !bytes.Equal(ours.item.key, before) {
			ours.Next()
		}
	}
	ours.Rewind()
	for want, err := range liveKeys(r) {
		if err != nil {
			return err
		}
		skipExpired(want.key)
		if got := ours.Item(); got != nil && bytes.Equal(got.key, want.key) && got.equals(&want.content) {
			ours.Next()
		} else if !hasExpired(want.expiresAt) {
			return differs(want.key)
		}
	}
	if skipExpired(nil); ours.Valid() {
		return differs(ours.item.key)
	}
	return nil
}

func (c *content) equals(other *content) bool {
	sameOperand := func(a, b operand) bool { return a.version == b.version && bytes.Equal(a.value, b.value) }
	return bytes.Equal(c.value, other.value) && c.version == other.version && c.expiresAt == other.expiresAt &&
		c.userMeta == other.userMeta && c.discards == other.discards && slices.EqualFunc(c.earlier, other.earlier, sameOperand)
}
