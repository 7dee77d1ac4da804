package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"syscall"

	"github.com/ringshard/ringshard/backend"
)

// ErrUnclean means that an engine must write to recover from a crash, but was opened read-only.
var ErrUnclean = errors.New("not closed cleanly; open it once for writing")

// Classify makes an error that reports a full disk or quota wrap backend.ErrNoSpace.
func Classify(err error) error {
	if isFull(err) && !errors.Is(err, backend.ErrNoSpace) {
		return fmt.Errorf("%w (free some and try again): %w", backend.ErrNoSpace, err)
	}
	return err
}

// refusals are the system's errors that say nothing about what a file holds.
var refusals = []syscall.Errno{
	syscall.ENOSPC, syscall.EDQUOT, syscall.EFBIG, syscall.ENOMEM, syscall.ENFILE, syscall.EMFILE, syscall.EACCES,
	syscall.EPERM, syscall.EROFS, syscall.EIO, syscall.ENODEV, syscall.ENOLCK, syscall.ESTALE, syscall.EAGAIN,
}

// Unflatten is Classify for an embedded engine's error. The engines often keep only
// the text of the system's error, so Unflatten puts that error back for errors.Is.
func Unflatten(err error) error {
	if _, wrapped := errors.AsType[syscall.Errno](err); err == nil || wrapped {
		return Classify(err)
	}
	for _, errno := range refusals {
		if strings.Contains(err.Error(), errno.Error()) {
			return Classify(unflattened{err, errno})
		}
	}
	return err
}

type unflattened struct {
	error
	errno syscall.Errno
}

func (u unflattened) Unwrap() []error { return []error{u.error, u.errno} }

// IsRefusal reports whether err is the system's refusal to serve a call, as for want
// of memory or permission. A file that is missing, or of the wrong type, is no refusal.
func IsRefusal(err error) bool {
	errno, ok := errors.AsType[syscall.Errno](Unflatten(err))
	return ok && !errors.Is(errno, fs.ErrNotExist) && errno != syscall.EISDIR && errno != syscall.ENOTDIR
}

// DamageUnlessRefused explains why an engine cannot read its files: the error wraps
// backend.ErrCorrupt unless the system refused a call.
func DamageUnlessRefused(err error) error {
	switch {
	case err == nil || errors.Is(err, backend.ErrCorrupt):
		return err
	case IsRefusal(err):
		return Unflatten(err)
	}
	return fmt.Errorf("%w: %w", backend.ErrCorrupt, err)
}
