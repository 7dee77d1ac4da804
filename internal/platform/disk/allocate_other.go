//go:build !linux

package disk

import (
	"errors"
	"io"
)

// Allocate takes n bytes of a folder's disk, without writing them. Only Linux does that.
func Allocate(string, int64) (io.Closer, error) { return nil, errors.ErrUnsupported }
