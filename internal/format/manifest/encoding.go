package manifest

import (
	"bytes"
	"encoding/json"
	"fmt"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
)

// Format is the version of everything that a store writes.
const Format = 3

func header(format int, body []byte) []byte {
	return fmt.Appendf(nil, "ringshard %d %016x", format, xxhash.Sum64(body))
}

// Encode returns a line with the format and a checksum, then the manifest as JSON.
func (m *Manifest) Encode() ([]byte, error) {
	body, err := json.Marshal(m)
	body = append(body, '\n')
	return append(append(header(Format, body), '\n'), body...), err
}

// Decode reads what Encode wrote.
func Decode(data []byte) (*Manifest, error) {
	line, body, _ := bytes.Cut(data, []byte("\n"))
	var format int
	if _, err := fmt.Sscanf(string(line), "ringshard %d", &format); err == nil && format > Format {
		return nil, &NewerError{format}
	}
	if format < 1 || !bytes.Equal(line, header(format, body)) {
		return nil, fmt.Errorf("%w: the manifest fails its checksum", backend.ErrCorrupt)
	}
	m := &Manifest{Outdated: format < Format, decoded: format}
	err := json.Unmarshal(body, m)
	if err == nil {
		err = m.validate()
	}
	if err != nil {
		return nil, fmt.Errorf("%w: the manifest: %w", backend.ErrCorrupt, err)
	}
	return m, nil
}

// Before reports whether the manifest on disk still has a format older than the given one.
func (m *Manifest) Before(format int) bool { return m.Outdated && m.decoded < format }

// A NewerError refuses a store that a later release wrote.
type NewerError struct{ Format int }

func (e *NewerError) Error() string {
	return fmt.Sprintf("the manifest has format %d, newer than this program's %d: upgrade ringshard", e.Format, Format)
}
