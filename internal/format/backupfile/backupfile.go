// Package backupfile is the format of a backup: a line with the version, then frames
//
//	kind (1 byte) ‖ length (4) ‖ payload ‖ checksum (8)
//
// The first frame is the header, the last holds the next record ID, and those
// between hold ops, to be applied in order. Each checksum also covers the one
// before it, so no frame can be lost, repeated or moved.
package backupfile

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/shard"
)

const (
	signature = "ringshard backup "
	version   = "2\n" // version 1 is the same, without records that expire

	headerFrame, opsFrame, endFrame = 'h', 'o', 'e'

	prefixSize = 5
	frameSize  = 1 << 20
	maxFrame   = 64 << 20
)

// A Header describes the store that was backed up.
type Header struct {
	Records   bool        `json:"records,omitempty"`
	Buckets   int         `json:"buckets"`
	Tokens    int         `json:"tokens,omitempty"`
	Separator []byte      `json:"separator,omitempty"`
	Base      shard.Label `json:"base"`

	// The first release wrote none of these.
	Engine   string            `json:"engine,omitempty"`
	History  *manifest.History `json:"history,omitempty"`
	Expanded int               `json:"expanded,omitempty"`
	Drained  []int             `json:"drained,omitempty"`
	Ordered  bool              `json:"ordered,omitempty"`
	// Mounts are the mount points of the store's disks, so that no copy is made below a bare one.
	Mounts []string `json:"mounts,omitempty"`

	// Window and First are set if the store was not spread, and Weights if its buckets had unequal shares.
	Window  int       `json:"window,omitempty"`
	First   int       `json:"first,omitempty"`
	Weights []float64 `json:"weights,omitempty"`
}

func chain(previous uint64, frame []byte) uint64 {
	return xxhash.Sum64(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, previous), xxhash.Sum64(frame)))
}

// A Writer writes a backup.
type Writer struct {
	w     io.Writer
	frame []byte
	sum   uint64
}

// NewWriter starts a backup.
func NewWriter(w io.Writer, h Header) (*Writer, error) {
	payload, err := json.Marshal(h)
	if err == nil {
		_, err = io.WriteString(w, signature+version)
	}
	if err != nil {
		return nil, err
	}
	a := &Writer{w: w, frame: append(make([]byte, prefixSize), payload...)}
	return a, a.flush(headerFrame)
}

func (a *Writer) flush(kind byte) error {
	a.frame[0] = kind
	binary.BigEndian.PutUint32(a.frame[1:], uint32(len(a.frame)-prefixSize))
	a.sum = chain(a.sum, a.frame)
	_, err := a.w.Write(binary.BigEndian.AppendUint64(a.frame, a.sum))
	a.frame = a.frame[:prefixSize]
	return err
}

// Add appends ops.
func (a *Writer) Add(ops ...backend.Op) error {
	for _, op := range ops {
		if a.frame = record.AppendOp(a.frame, op); len(a.frame) >= frameSize {
			if err := a.flush(opsFrame); err != nil {
				return err
			}
		}
	}
	return nil
}

// End completes the backup.
func (a *Writer) End(next shard.Label) error {
	if err := a.flush(opsFrame); err != nil {
		return err
	}
	a.frame = binary.BigEndian.AppendUint64(a.frame, uint64(next))
	return a.flush(endFrame)
}

// A Reader reads a backup. All that it returns has been checked.
type Reader struct {
	Header Header
	r      *bufio.Reader
	sum    uint64
	frames int
}

// NewReader reads the header.
func NewReader(r io.Reader) (*Reader, error) {
	a := &Reader{r: bufio.NewReader(r)}
	head, err := a.r.Peek(len(signature+version) + prefixSize)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if err := checkSignature(string(head)); err != nil {
		return nil, err
	}
	if _, err := a.r.Discard(len(signature + version)); err != nil {
		return nil, err
	}
	kind, payload, err := a.next()
	if err != nil {
		return nil, err
	}
	if kind != headerFrame || json.Unmarshal(payload, &a.Header) != nil {
		return nil, a.damaged("has no header")
	}
	return a, nil
}

// checkSignature calls a file damaged only if it shows signs of having been a backup.
func checkSignature(head string) error {
	const first = signature + version
	line, _, _ := strings.Cut(head, "\n")
	number, signed := strings.CutPrefix(line, signature)
	given, err := strconv.Atoi(number)
	switch current, _ := strconv.Atoi(strings.TrimSpace(version)); {
	case strings.HasPrefix(head, first), strings.HasPrefix(head, signature+"1\n"):
		return nil
	case signed && err == nil && given > current:
		return fmt.Errorf("the backup has version %d, and this ringshard reads up to version %d: restore it with a newer one", given, current)
	case strings.HasPrefix(first, head), head == signature+"1":
		return fmt.Errorf("%w: the backup is empty, or cut short in its first line; use another copy", backend.ErrCorrupt)
	case signed && strings.HasSuffix(number, "\r"):
		return fmt.Errorf("%w: the backup's line ends were changed, as by a transfer in text mode; use another copy", backend.ErrCorrupt)
	case strings.HasPrefix(head[min(len(first), len(head)):], string(headerFrame)+"\x00"):
		return fmt.Errorf("%w: the backup's first line is overwritten; use another copy", backend.ErrCorrupt)
	}
	return errors.New("this is not a ringshard backup, or its start is lost; an export or a table is read by import")
}

func (a *Reader) damaged(how string) error {
	return fmt.Errorf("%w: the backup %s, in frame %d; use another copy", backend.ErrCorrupt, how, a.frames)
}

func (a *Reader) next() (kind byte, payload []byte, err error) {
	a.frames++
	var frame bytes.Buffer // grows with what arrives, not with what a length claims
	_, err = io.CopyN(&frame, a.r, prefixSize)
	if err == nil {
		length := int64(binary.BigEndian.Uint32(frame.Bytes()[1:]))
		if length > maxFrame {
			return 0, nil, a.damaged("has an impossible length")
		}
		_, err = io.CopyN(&frame, a.r, length+8)
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return 0, nil, a.damaged("is cut short")
	} else if err != nil {
		return 0, nil, err
	}
	data, end := frame.Bytes(), frame.Len()-8
	if a.sum = chain(a.sum, data[:end]); a.sum != binary.BigEndian.Uint64(data[end:]) {
		return 0, nil, a.damaged("fails its checksum")
	}
	return data[0], data[prefixSize:end], nil
}

// Each visits every op, and returns the next record ID once it has found the backup whole.
func (a *Reader) Each(visit func(backend.Op) error) (next shard.Label, err error) {
	for {
		kind, payload, err := a.next()
		if err != nil {
			return 0, err
		}
		if kind == endFrame && len(payload) == 8 {
			if _, err := a.r.Peek(1); err == nil {
				return 0, a.damaged("goes on after its end")
			} else if !errors.Is(err, io.EOF) {
				return 0, err
			}
			return shard.Label(binary.BigEndian.Uint64(payload)), nil
		}
		ops, err := record.ParseOps(payload)
		if kind != opsFrame || err != nil {
			return 0, a.damaged("cannot be parsed")
		}
		for _, op := range ops {
			if err := visit(op); err != nil {
				return 0, err
			}
		}
	}
}
