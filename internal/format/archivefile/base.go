package archivefile

import (
	"cmp"
	"fmt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/format/timeline"
	"github.com/ringshard/ringshard/shard"
)

// A BaseID is all that the name of a base says, so that a listing is enough to choose one.
type BaseID struct {
	// Segment is the first that can hold a frame from after the base.
	Segment uint64
	// Time is that of the base, as package timeline defines it.
	Time int64
}

// Compare orders bases from the oldest to the newest.
func (id BaseID) Compare(other BaseID) int {
	return cmp.Or(cmp.Compare(id.Segment, other.Segment), cmp.Compare(id.Time, other.Time))
}

// Name returns the name of the piece that makes a base count. It is written after the parts.
func (id BaseID) Name() string { return fmt.Sprintf(BaseFolder+"/%016d-%019d", id.Segment, id.Time) }

// PartName returns the name of one of the base's parts, which are numbered from 0.
func (id BaseID) PartName(part int) string {
	return fmt.Sprintf(PartFolder+"/%016d-%019d-%08d", id.Segment, id.Time, part)
}

// ParseBaseName undoes Name.
func ParseBaseName(name string) (id BaseID, ok bool) {
	_, err := fmt.Sscanf(name, BaseFolder+"/%d-%d", &id.Segment, &id.Time)
	return id, err == nil && id.Segment > 0 && name == id.Name()
}

// ParsePartName returns the base that a part belongs to.
func ParsePartName(name string) (id BaseID, ok bool) {
	var part int
	_, err := fmt.Sscanf(name, PartFolder+"/%d-%d-%d", &id.Segment, &id.Time, &part)
	return id, err == nil && name == id.PartName(part)
}

// A Base describes every record that a store held where an epoch ended. It has no body.
type Base struct {
	BaseID `json:"-"`
	Store  manifest.ID   `json:"store"`
	Mark   manifest.Mark `json:"mark"`
	// Epoch is the first of which the base holds nothing, and Next the next record ID.
	Epoch uint64            `json:"epoch"`
	Next  shard.Label       `json:"next"`
	Shape backupfile.Header `json:"shape"`
	Parts int               `json:"parts"`
	Tally record.Tally      `json:"tally"`
	// Size is the bytes in the parts before compression, and Volume that of the log at the time.
	Size   int64 `json:"size"`
	Volume int64 `json:"volume"`
	// Clock is the store's timeline when the base was cut.
	Clock timeline.Timeline `json:"clock,omitempty"`
}

// Encode returns the bytes of the piece.
func (b *Base) Encode() ([]byte, error) { return encode(b.Name(), b, nil, Stored) }

// DecodeBase checks and reads the piece with a name.
func DecodeBase(id BaseID, data []byte) (*Base, error) {
	b := &Base{BaseID: id}
	if _, err := decode(id.Name(), data, b); err != nil {
		return nil, err
	}
	return b, nil
}

type partHeader struct {
	Store manifest.ID `json:"store"`
}

// EncodePart returns the bytes of a part, whose body is ops as the journal holds them.
func (b *Base) EncodePart(part int, ops []byte) ([]byte, error) {
	return encode(b.PartName(part), partHeader{b.Store}, ops, Compressed)
}

// DecodePart checks and reads a part.
func (b *Base) DecodePart(part int, data []byte) ([]backend.Op, error) {
	var header partHeader
	body, err := decode(b.PartName(part), data, &header)
	if err != nil {
		return nil, err
	}
	ops, err := record.ParseOps(body)
	if err != nil || header.Store != b.Store {
		return nil, Damaged(b.PartName(part), "does not hold this store's records")
	}
	return ops, nil
}
