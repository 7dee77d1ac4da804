package backend

import (
	"context"
	"fmt"
	"reflect"
	"strings"
)

// Capabilities lists all that a backend may offer beyond [Backend]. A field is nil if the
// backend lacks that capability. A store works without any of them, except that a server
// must be a [Fencer], and a [RangeDeleter] too if it is to hold a journal.
//
// The list may grow, so write it with field names.
type Capabilities struct {
	MultiGetter  MultiGetter
	RangeDeleter RangeDeleter
	CursorLender CursorLender
	Warmer       Warmer
	RoomReporter RoomReporter
	Fitter       Fitter
	Reclaimer    Reclaimer
	FileChecker  FileChecker
	Fencer       Fencer
}

// CapabilitiesOf returns what a backend offers: the interfaces that it implements or, for a
// [Wrapper], what it declares. Use it instead of a type assertion.
func CapabilitiesOf(b Backend) Capabilities {
	if w, ok := b.(Wrapper); ok {
		return w.Capabilities()
	}
	var c Capabilities
	c.MultiGetter, _ = b.(MultiGetter)
	c.RangeDeleter, _ = b.(RangeDeleter)
	c.CursorLender, _ = b.(CursorLender)
	c.Warmer, _ = b.(Warmer)
	c.RoomReporter, _ = b.(RoomReporter)
	c.Fitter, _ = b.(Fitter)
	c.Reclaimer, _ = b.(Reclaimer)
	c.FileChecker, _ = b.(FileChecker)
	c.Fencer, _ = b.(Fencer)
	return c
}

// A Wrapper is a backend that passes its calls on to another. Its methods cannot depend on
// which engine that is, so it declares its capabilities instead.
type Wrapper interface {
	Backend
	// Unwrap returns the backend inside.
	Unwrap() Backend
	// Capabilities returns at least the capabilities of the backend inside, each either as
	// it is or wrapped. The result does not change. A store refuses a wrapper that drops one.
	Capabilities() Capabilities
}

// CheckWrapper returns an error that names the capabilities which a [Wrapper], or one inside
// it, has dropped. Any other backend passes.
func CheckWrapper(b Backend) error {
	w, ok := b.(Wrapper)
	if !ok {
		return nil
	}
	outer, inner := reflect.ValueOf(w.Capabilities()), reflect.ValueOf(CapabilitiesOf(w.Unwrap()))
	var dropped []string
	for i := range outer.NumField() {
		if outer.Field(i).IsNil() && !inner.Field(i).IsNil() {
			dropped = append(dropped, outer.Type().Field(i).Name)
		}
	}
	if len(dropped) > 0 {
		return fmt.Errorf("the wrapper %T drops %s of its engine: pass that on in its Capabilities", b, strings.Join(dropped, ", "))
	}
	return CheckWrapper(w.Unwrap())
}

// A MultiGetter is a backend with a faster way than Get to read many keys.
type MultiGetter interface {
	// GetMany calls visit with the index and value of each key that exists,
	// under the same rules as Scan.
	GetMany(ctx context.Context, keys [][]byte, visit func(i int, value []byte)) error
}

// A RangeDeleter is a backend with a faster way than Apply to delete a run of keys.
type RangeDeleter interface {
	// ApplyRanges is Apply that also deletes, in the same commit, the keys in
	// ranges. The ranges have both bounds, hold no key of ops, and each counts
	// as one op towards the limits.
	ApplyRanges(ctx context.Context, ranges []Range, ops []Op) error
}

// A Cursor returns the next record that a scan would visit, or a nil key at the end.
// It is not called again after the end or an error.
type Cursor = func() (key, value []byte, err error)

// A CursorLender is a backend that can be read a record at a time. That lets a caller merge
// several backends without reading ahead in any.
type CursorLender interface {
	// WithCursor lends use a cursor on r, and returns use's error. All the records stay
	// valid until use returns, which is soon. A commit may wait for that, so callers that
	// nest the cursors of several backends all do so in one order.
	WithCursor(ctx context.Context, r Range, use func(Cursor) error) error
}

// A Warmer is a backend that reads faster in the order of its files than in that of its keys.
type Warmer interface {
	// Warm reads the backend into the system's cache, ahead of a scan over most of it.
	// It is a hint: it changes nothing, and leaves failures for the scan to report.
	Warm(ctx context.Context)
}

// A RoomReporter is a backend whose needs cannot be told from the size of its files.
type RoomReporter interface {
	// Room returns two numbers of bytes. Reusable is the free room inside the backend's
	// files, which commits use before they take more of the disk. Reserve is what must
	// stay free on the disk for commits to work, even those that delete; it is at most
	// [MaxReserve]. What cannot be measured counts as 0.
	Room(ctx context.Context) (reusable, reserve int64)
}

// MaxReserve is the largest reserve that a [RoomReporter] may ask for. On a disk with far
// more than that free, it is not asked.
const MaxReserve = 1 << 30

// A Fitter is a backend whose commits can take far more room than their ops, because they
// copy the records beside them. See [Traits.CopiedRecords].
type Fitter interface {
	// Fit returns how many of the first ops make a commit that takes about room bytes at
	// most. There is at least one op, the ops ascend, and the result is at least 1.
	Fit(ctx context.Context, ops []Op, room int64) int
}

// A Reclaimer is a backend that gives the room of deleted records back to the disk in its
// own time, and can be hurried.
type Reclaimer interface {
	// Reclaim gives back what is worth the work before it returns, and changes no record.
	// The caller runs no Apply beside it. On a read-only backend it does nothing.
	Reclaim(ctx context.Context) error
}

// A FileChecker is a backend in files, which the system lets it go on using after they
// have been deleted.
type FileChecker interface {
	// CheckFiles returns an error that wraps [ErrCorrupt] if the files of a writable
	// backend were deleted, replaced or cut short since it was opened.
	CheckFiles(ctx context.Context) error
}
