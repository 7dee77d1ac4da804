package archivefile

import (
	"encoding/binary"
	"fmt"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/timeline"
)

// The folders of an archive.
const (
	LogFolder  = "log"
	BaseFolder = "bases"
	PartFolder = "parts"
)

// SegmentName returns the name of a segment. They are numbered from 1, and none is left out.
func SegmentName(number uint64) string { return fmt.Sprintf(LogFolder+"/%016d", number) }

// ParseSegmentName undoes SegmentName.
func ParseSegmentName(name string) (number uint64, ok bool) {
	_, err := fmt.Sscanf(name, LogFolder+"/%d", &number)
	return number, err == nil && name == SegmentName(number)
}

// A Frame is what one sync of the journal made durable.
type Frame struct {
	Epoch   uint64
	Time    int64 // as package timeline defines it, so it rises with each frame
	Payload []byte
}

// A Run is frames that follow one another.
type Run struct {
	From   manifest.Mark // before the first
	Frames []Frame
}

// End returns the number of frames in the store's history at the end of the run.
func (r Run) End() uint64 { return r.From.Frames + uint64(len(r.Frames)) }

// Since returns what follows a mark, or false if the run does not pass through it.
func (r Run) Since(mark manifest.Mark) (Run, bool) {
	for r.From.Frames < mark.Frames && len(r.Frames) > 0 {
		r = Run{r.From.After(r.Frames[0].Payload), r.Frames[1:]}
	}
	return r, r.From == mark
}

// A SegmentHeader says whose a segment is, and all that a writer needs to go on after it.
type SegmentHeader struct {
	Store manifest.ID `json:"store"`
	// Tag is the random name of the opening of the store that wrote the segment.
	Tag  uint64        `json:"term"`
	From manifest.Mark `json:"from"`
	To   manifest.Mark `json:"to"`
	// Time is an instant at which the store was at To.
	Time int64 `json:"time"`
	// Unbroken is the number of frames from which on the log has no gap.
	Unbroken uint64 `json:"unbroken"`
	// Volume is the weight of all segments so far, by which a base falls due.
	Volume int64 `json:"volume"`
}

// A Segment is a piece of the log. Its body has, for each frame, the epoch, the time and
// the payload's length as uvarints, and then the payload.
type Segment struct {
	SegmentHeader
	// Clock is the store's timeline when the segment was shipped. It is stored in the header.
	Clock  timeline.Timeline `json:"clock,omitempty"`
	Frames []Frame           `json:"-"`
}

// NewSegment returns a segment that holds a run.
func NewSegment(store manifest.ID, run Run) Segment {
	s := Segment{SegmentHeader: SegmentHeader{Store: store, From: run.From, To: run.From}, Frames: run.Frames}
	for _, f := range run.Frames {
		s.To, s.Time = s.To.After(f.Payload), f.Time
	}
	return s
}

// Run returns the segment's frames and where they begin.
func (s *Segment) Run() Run { return Run{s.From, s.Frames} }

// Size returns the bytes in the segment's frames.
func (s *Segment) Size() (size int64) {
	for _, f := range s.Frames {
		size += int64(len(f.Payload))
	}
	return size
}

// Encode returns the bytes of the piece with a name.
func (s *Segment) Encode(name string, packing Packing) ([]byte, error) {
	body := make([]byte, 0, s.Size()+int64(16*len(s.Frames)))
	for _, f := range s.Frames {
		for _, n := range [...]uint64{f.Epoch, uint64(f.Time), uint64(len(f.Payload))} {
			body = binary.AppendUvarint(body, n)
		}
		body = append(body, f.Payload...)
	}
	return encode(name, s, body, packing)
}

// DecodeSegment checks and reads the piece with a name.
func DecodeSegment(name string, data []byte) (s Segment, err error) {
	body, err := decode(name, data, &s)
	if err != nil {
		return Segment{}, err
	}
	for len(body) > 0 {
		var fields [3]uint64
		for i := range fields {
			var n int
			if fields[i], n = binary.Uvarint(body); n <= 0 {
				return Segment{}, Damaged(name, "cannot be parsed")
			}
			body = body[n:]
		}
		size := fields[2]
		if size > uint64(len(body)) {
			return Segment{}, Damaged(name, "ends inside a frame")
		}
		s.Frames, body = append(s.Frames, Frame{fields[0], int64(fields[1]), body[:size:size]}), body[size:]
	}
	if NewSegment(s.Store, s.Run()).To != s.To {
		return Segment{}, Damaged(name, "does not hold the frames that its header names")
	}
	return s, nil
}
