package manifest

import (
	"encoding/binary"
	"encoding/json"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/internal/format/timeline"
)

// An Archive is where a store's writes are shipped, and the store's place in that history.
type Archive struct {
	// Location is an absolute path or a URL. It holds no credential.
	Location string `json:"location"`
	// Retain is in nanoseconds, and 0 is for ever.
	Retain int64 `json:"retain,omitempty"`
	// Home is the folder of the store that ships there, which tells that store from a copy.
	Home string `json:"home,omitempty"`
	// Copy says that this store was found to be a copy of that one, and has never shipped.
	Copy bool `json:"copy,omitempty"`
	// Mark is where the manifest's Epoch begins, and no write before it is later than Time.
	Mark Mark  `json:"mark"`
	Time int64 `json:"time,omitempty"`
	// Clock is the store's timeline up to Time.
	Clock timeline.Timeline `json:"clock,omitempty"`
	// Shapes lists those that waited to be shipped, in the archive's format.
	Shapes json.RawMessage `json:"shapes,omitempty"`
	// Tags are the random names of this store's openings that may have written the archive's newest segment.
	Tags []uint64 `json:"terms,omitempty"`
	// Stale says that the buckets were changed without the journal, so a new base is due.
	Stale bool `json:"stale,omitempty"`
	// Fresh says that a new archive was asked for at Location, and is not known to have a base yet.
	// Without it, a location that has no archive gets none.
	Fresh bool `json:"fresh,omitempty"`
	// Reach is zero until the archive has a base, and in a manifest of format 2.
	Reach Reach `json:"reach,omitzero"`
}

// A Reach is how far an archive is known to be restorable. The archive may be further.
type Reach struct {
	// Segment is the number of a segment that a base and the log lead to. It ends
	// after so many Frames, and at a Time.
	Segment uint64 `json:"segment"`
	Frames  uint64 `json:"frames"`
	Time    int64  `json:"time"`
	// Base is the time of that base.
	Base int64 `json:"base"`
}

// A Mark is a point in the series of all frames that a store has journaled. The sum covers
// every frame so far, so two copies of a store that went different ways share no later mark.
type Mark struct {
	Frames uint64 `json:"frames"`
	Sum    uint64 `json:"sum"`
}

// After returns the mark that follows one more frame.
func (m Mark) After(payload []byte) Mark {
	var pair [16]byte
	binary.BigEndian.PutUint64(pair[:], m.Sum)
	binary.BigEndian.PutUint64(pair[8:], xxhash.Sum64(payload))
	return Mark{Frames: m.Frames + 1, Sum: xxhash.Sum64(pair[:])}
}
