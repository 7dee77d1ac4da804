package store

import (
	"sync/atomic"
	"time"

	"github.com/ringshard/ringshard/internal/txn"
)

// An observer sees how calls end: it has damage counted, counts conflicts, and tells the user's function.
type observer struct {
	countDamage func(error) error
	fn          atomic.Pointer[func(string, time.Duration, error)]

	conflicts atomic.Int64
}

// Observe has fn called after each "get", "put", "delete", "write", "append", "update",
// "view" and "scan", in the caller's goroutine. The time of the last three includes the
// caller's function or loop. Test err with [errors.Is], since it may be wrapped.
// Observe replaces any earlier fn; nil removes it. Package metrics uses it.
func (o *observer) Observe(fn func(op string, took time.Duration, err error)) {
	if fn == nil {
		o.fn.Store(nil)
		return
	}
	o.fn.Store(&fn)
}

// now reads the clock only if someone observes.
func (o *observer) now() (t time.Time) {
	if o.fn.Load() != nil {
		t = time.Now()
	}
	return t
}

func (o *observer) observe(op string, start time.Time, err *error) {
	heard := *err
	if declined, ok := heard.(*txn.Declined); ok { //nolint:errorlint // only this call's own mark counts
		*err = declined.Err
	} else {
		heard = o.countDamage(heard)
		*err = heard
	}
	if fn := o.fn.Load(); fn != nil && !start.IsZero() {
		(*fn)(op, time.Since(start), heard)
	}
}
