//go:build !linux

package main

import (
	"errors"
	"os"
)

const canEvict = false

func evict(*os.File) error { return errors.ErrUnsupported }
