package disk

import (
	"errors"
	"fmt"

	"github.com/ringshard/ringshard/backend"
)

// ErrUnclean means that an engine must write to recover from a crash, but was opened read-only.
var ErrUnclean = errors.New("not closed cleanly; open it once for writing")

// Classify makes an error that reports a full disk wrap backend.ErrNoSpace.
func Classify(err error) error {
	if isFull(err) && !errors.Is(err, backend.ErrNoSpace) {
		return fmt.Errorf("%w (free some and try again): %w", backend.ErrNoSpace, err)
	}
	return err
}
