package badger

import (
	"bytes"
	"context"
	"errors"

	"github.com/dgraph-io/badger/v4"
)

func (d *database) GetMany(ctx context.Context, keys [][]byte, visit func(int, []byte)) error {
	return d.view(ctx, func(txn *badger.Txn) error {
		for i := d.walkTo(txn, keys, visit); i < len(keys); i++ {
			get := func() error {
				item, err := txn.Get(stored(keys[i]))
				if err != nil {
					return err
				}
				return d.readValue(item, func(v []byte) { visit(i, v) })
			}
			err := get()
			if errors.Is(err, errValueLost) { // its log may have been collected just after the lookup
				err = get()
			}
			if err != nil && !errors.Is(err, badger.ErrKeyNotFound) {
				return err
			}
		}
		return nil
	})
}

// walkTo looks up the first of the keys with one iterator, for as long as they ascend and lie
// close together, and returns how many that was. A step costs a fraction of a lookup, which
// searches every level, and a seek costs several.
func (d *database) walkTo(txn *badger.Txn, keys [][]byte, visit func(int, []byte)) int {
	const fewest, stepsBeforeSeek, seekCost = 32, 3, 4
	if len(keys) < fewest {
		return 0
	}
	it := txn.NewIterator(badger.IteratorOptions{AllVersions: true}) // the newest comes first
	defer it.Close()
	want, credit := stored(keys[0]), 4*seekCost
	behind := func() bool { return it.Valid() && bytes.Compare(it.Item().Key(), want) < 0 }
	it.Seek(want)
	for i, key := range keys {
		if credit < 0 || i > 0 && bytes.Compare(key, keys[i-1]) <= 0 {
			return i
		}
		want, credit = append(want[:1], key...), credit+1
		for steps := 0; steps < stepsBeforeSeek && behind(); steps++ {
			it.Next()
		}
		if behind() {
			it.Seek(want)
			credit -= seekCost
		}
		if !it.Valid() || !bytes.Equal(it.Item().Key(), want) || it.Item().IsDeletedOrExpired() {
			continue
		}
		if d.readValue(it.Item(), func(v []byte) { visit(i, v) }) != nil {
			return i // a lookup says why
		}
	}
	return len(keys)
}
