//go:build (!unix && !windows) || aix

package standin

import (
	"errors"
	"fmt"
	"os"
	"runtime"
)

// RenamesOpenFiles says whether a file can be renamed, or replaced, while it is open.
const RenamesOpenFiles = true

func tryLock(*os.File, bool) (bool, error) {
	return false, fmt.Errorf("%w: this package cannot lock a file on %s", errors.ErrUnsupported, runtime.GOOS)
}

func unlock(*os.File) error { return nil }
