package archivefile

import (
	"fmt"

	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/manifest"
)

// ShapeFolder holds the shapes. An archive whose store has never changed its shape has none.
const ShapeFolder = "shapes"

// A Shape is what a store was like from a time on. It has no body.
type Shape struct {
	Time  int64             `json:"time"`
	Store manifest.ID       `json:"store"`
	Shape backupfile.Header `json:"shape"`
}

// ShapeName returns the name of the shape that began at a time.
func ShapeName(time int64) string { return fmt.Sprintf(ShapeFolder+"/%019d", time) }

// ParseShapeName undoes ShapeName.
func ParseShapeName(name string) (time int64, ok bool) {
	_, err := fmt.Sscanf(name, ShapeFolder+"/%d", &time)
	return time, err == nil && name == ShapeName(time)
}

// Encode returns the bytes of the piece.
func (s *Shape) Encode() ([]byte, error) { return encode(ShapeName(s.Time), s, nil, Stored) }

// DecodeShape checks and reads the piece for a time.
func DecodeShape(time int64, data []byte) (s Shape, err error) {
	_, err = decode(ShapeName(time), data, &s)
	return s, err
}
