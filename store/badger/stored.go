package badger

// This file is the form of a database in its store. A program's key is the store's key, and its
// expiry is the record's. The rest goes before the value:
//
//	version (8 bytes) ‖ user's meta (1) ‖ flags (1) ‖ [expiry (8)] ‖ [count, then each: version, size, operand] ‖ value
//
// Keys with the prefix that Badger reserves are ours: one names the format, and one has the last version.

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/store"
)

// background is the context of all calls, since Badger's API has none.
var background = context.Background()

var (
	reservedPrefix = []byte("!badger!")
	formatKey      = []byte(marker.BadgerFormatKey)
	versionKey     = []byte("!badger!version")

	// allKeys are the bounds of the stored keys in an ordered store.
	allKeys = backend.Range{Start: record.Key(0, nil), End: record.Key(1, nil)}
)

// formatText is the value of formatKey, with the program's ExternalMagicVersion.
const formatText = marker.BadgerFormatPrefix + "1 magic %d"

const (
	headerSize = 10

	discardsEarlier = 1 << 0
	hasFarExpiry    = 1 << 1 // one that is later than a record's can be
	hasOperands     = 1 << 2

	lastExpiry = math.MaxInt64 / uint64(time.Second)
)

func isReserved(key []byte) bool { return bytes.HasPrefix(key, reservedPrefix) }

// buffers saves an allocation for each read and write.
var buffers = sync.Pool{New: func() any { return new([]byte) }}

// A content is all that the database has on a key.
type content struct {
	value     []byte
	version   uint64 // 0 in a transaction's own write
	expiresAt uint64 // in Unix seconds, or 0 for never
	userMeta  byte
	discards  bool
	// earlier are the values, newest first, that a merge operator had not folded into this one when it came
	// from Badger. Only the program knows how to, so they are kept until it asks.
	earlier []operand
}

type operand struct {
	version uint64
	value   []byte
}

func hasExpired(expiresAt uint64) bool {
	return expiresAt != 0 && expiresAt <= uint64(time.Now().Unix())
}

// expires returns the record's expiry, in Unix nanoseconds, or 0.
func (c *content) expires() int64 {
	if c.expiresAt > lastExpiry {
		return 0
	}
	return int64(c.expiresAt) * int64(time.Second)
}

func (c *content) appendTo(dst []byte) []byte {
	dst = append(binary.BigEndian.AppendUint64(dst, c.version), c.userMeta, 0)
	flags := len(dst) - 1
	if c.discards {
		dst[flags] |= discardsEarlier
	}
	if c.expiresAt > lastExpiry {
		dst[flags] |= hasFarExpiry
		dst = binary.BigEndian.AppendUint64(dst, c.expiresAt)
	}
	if len(c.earlier) > 0 {
		dst[flags] |= hasOperands
		dst = binary.BigEndian.AppendUint64(dst, uint64(len(c.earlier)))
		for _, o := range c.earlier {
			dst = binary.BigEndian.AppendUint64(dst, o.version)
			dst = append(binary.BigEndian.AppendUint64(dst, uint64(len(o.value))), o.value...)
		}
	}
	return append(dst, c.value...)
}

// put returns the op that stores a copy of the content.
func (c *content) put(encoder *write.Encoder, key []byte) (backend.Op, error) {
	buffer := buffers.Get().(*[]byte)
	defer buffers.Put(buffer)
	data := c.appendTo((*buffer)[:0])
	if cap(data) <= 1<<20 {
		*buffer = data
	}
	return encoder.PutUntil(key, data, c.expires())
}

// parse sets the content to that of a record, whose bytes it keeps.
func (c *content) parse(key, data []byte, expires int64) error {
	if len(data) < headerSize || data[headerSize-1] >= 2*hasOperands {
		return errForeign(key)
	}
	flags, whole := data[headerSize-1], true
	c.version, c.userMeta, c.expiresAt = binary.BigEndian.Uint64(data), data[8], uint64(expires/int64(time.Second))
	c.discards, c.earlier, data = flags&discardsEarlier != 0, nil, data[headerSize:]
	number := func() (n uint64) {
		if whole = whole && len(data) >= 8; whole {
			n, data = binary.BigEndian.Uint64(data), data[8:]
		}
		return n
	}
	if flags&hasFarExpiry != 0 {
		c.expiresAt = number()
	}
	if flags&hasOperands != 0 {
		for count := number(); count > 0 && whole; count-- {
			version, size := number(), number()
			if whole = whole && size <= uint64(len(data)); whole {
				c.earlier, data = append(c.earlier, operand{version, data[:size:size]}), data[size:]
			}
		}
	}
	if c.value = slices.Clip(data); !whole {
		return errForeign(key)
	}
	return nil
}

func errForeign(key []byte) error {
	return fmt.Errorf("%w: the key %.100q was not written through package badger: delete it", store.ErrCorrupt, key)
}

// versions tells package isolation where versions are.
type versions struct{}

var storedVersionKey = record.Key(0, versionKey)

func (versions) Stamp(put backend.Op, version uint64) {
	var start [8]byte
	record.Amend(put, binary.BigEndian.AppendUint64(start[:0], version))
}

func (versions) Note(version uint64) backend.Op {
	var value [8]byte
	return record.Put(0, versionKey, binary.BigEndian.AppendUint64(value[:0], version))
}

func (versions) Noted(source *read.Source) (uint64, error) {
	value, _, err := source.Get(background, storedVersionKey)
	if err != nil {
		return 0, err
	}
	if len(value) != 8 {
		return 0, errForeign(versionKey)
	}
	return binary.BigEndian.Uint64(value), nil
}

// lastVersion returns the version that a store goes on from. If the record of that has been lost, it looks at all others.
func lastVersion(source read.Source) (last uint64, err error) {
	if last, err = (versions{}).Noted(&source); !errors.Is(err, store.ErrNotFound) && !errors.Is(err, store.ErrCorrupt) {
		return last, err
	}
	source.Time = read.BeforeAll
	err = source.Scan(background, read.Selection{}, func(it read.Item) bool {
		var c content
		if key := record.UserKey(it.Key); !isReserved(key) && c.parse(key, it.Value, 0) == nil {
			last = max(last, c.version)
		}
		return true
	})
	return last, err
}
