package store

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/cespare/xxhash/v2"
)

const cursorVersion = 1

// Cursor returns the place just after a key in any scan, for [Range.After]. It is
// safe in a URL, and stays valid through moves and restarts, and if the key is
// deleted. It is no secret: it holds the key.
func (s *Store) Cursor(key []byte) string {
	body := append([]byte{cursorVersion}, key...)
	sum := uint32(xxhash.Sum64(slices.Concat(s.core.Shape.ID[:], body)))
	return base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(body, sum))
}

func (s *Store) parseCursor(cursor string) (key []byte, err error) {
	if len(cursor) <= 2*MaxKeySize {
		data, err := base64.RawURLEncoding.DecodeString(cursor)
		if n := len(data) - 4; err == nil && n > 1 && s.Cursor(data[1:n]) == cursor {
			return data[1:n], nil
		}
	}
	return nil, errors.New("the cursor is damaged or from another store: start the scan again without it")
}
