package badger

// A backup has Badger's own format, so either library loads the other's. It is a series of lists of
// entries, each a protocol buffer after its length in 8 bytes, little-endian.

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/dgraph-io/badger/v4/pb"
	"google.golang.org/protobuf/proto"
)

// Backup writes all keys as they are at one instant, and returns the highest version among them. It
// refuses a since above 0: deleted keys are not kept, so a backup of the changes alone would bring them back.
func (db *DB) Backup(w io.Writer, since uint64) (uint64, error) {
	return db.NewStream().Backup(w, since)
}

// Backup is [DB.Backup] for the keys that the stream's Prefix and ChooseKey select.
func (st *Stream) Backup(w io.Writer, since uint64) (highest uint64, err error) {
	if since > 0 || st.SinceTs > 0 {
		return 0, notOffered("a backup since a version", "give 0 for a whole one, or ship the changes with the store's Archive")
	}
	toList := func(key []byte, it *Iterator) (*pb.KVList, error) {
		item := it.Item()
		highest = max(highest, item.Version())
		return &pb.KVList{Kv: item.entries(key)}, nil
	}
	var data []byte
	err = st.walk(background, toList, func(list *pb.KVList) (err error) {
		if data, err = (proto.MarshalOptions{}).MarshalAppend(append(data[:0], make([]byte, 8)...), list); err != nil {
			return err
		}
		binary.LittleEndian.PutUint64(data, uint64(len(data)-8))
		_, err = w.Write(data)
		return err
	})
	if err != nil {
		return 0, err
	}
	return highest, nil
}

// Load adds the keys of a backup, Badger's or this package's, with their versions. It leaves a key that
// has a higher version already. Give it incremental backups in the order in which they were made.
// It is not atomic, and no other transaction should run meanwhile.
func (db *DB) Load(r io.Reader, maxPendingWrites int) error {
	in, loader := bufio.NewReader(r), db.NewKVLoader(maxPendingWrites)
	var buffer bytes.Buffer
	for {
		list, err := readList(in, &buffer)
		if err != nil {
			return err
		}
		if list == nil {
			return loader.Finish()
		}
		for _, kv := range list.GetKv() {
			if err := loader.Set(kv); err != nil {
				return err
			}
		}
	}
}

// readList returns nil at the end. The buffer grows as bytes arrive, so a wrong length takes no memory of its own.
func readList(r io.Reader, buffer *bytes.Buffer) (*pb.KVList, error) {
	var length [8]byte
	if _, err := io.ReadFull(r, length[:]); errors.Is(err, io.EOF) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	size := binary.LittleEndian.Uint64(length[:])
	if size > math.MaxInt32 {
		return nil, fmt.Errorf("%w: it is damaged, or is not what DB.Backup writes", ErrInvalidDump)
	}
	buffer.Reset()
	if _, err := io.CopyN(buffer, r, int64(size)); errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("the backup is cut short: %w", io.ErrUnexpectedEOF)
	} else if err != nil {
		return nil, err
	}
	list := new(pb.KVList)
	if err := proto.Unmarshal(buffer.Bytes(), list); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalidDump, err)
	}
	return list, nil
}
