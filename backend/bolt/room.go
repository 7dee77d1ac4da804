package bolt

import (
	"context"
	"encoding/binary"

	"go.etcd.io/bbolt"
)

// Room returns the bytes of the file's free pages, which commits use before they take
// more of the disk. bbolt needs no reserve, since it survives a full disk.
func (f *file) Room(ctx context.Context) (reusable, reserve int64) {
	const freelistAt, countAt, longCountAt, long = 48, 10, 16, 0xFFFF
	// What cannot be read counts as no room. The transaction keeps its list from being overwritten.
	_ = f.read(ctx, func(c *bbolt.Cursor) error {
		var raw [longCountAt + 8]byte
		metaPage := int64(c.Bucket().Tx().ID() % 2)
		if _, err := f.watch.handle.ReadAt(raw[:8], metaPage*pageSize+freelistAt); err != nil {
			return err
		}
		if _, err := f.watch.handle.ReadAt(raw[:], int64(binary.NativeEndian.Uint64(raw[:]))*pageSize); err != nil {
			return err
		}
		pages := uint64(binary.NativeEndian.Uint16(raw[countAt:]))
		if pages == long {
			pages = binary.NativeEndian.Uint64(raw[longCountAt:])
		}
		reusable = int64(pages) * pageSize
		return nil
	})
	return reusable, 0
}
