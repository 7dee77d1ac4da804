package badgerdir

import (
	"fmt"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
)

// An errorLog keeps the first error that Badger logs, from any of its goroutines.
type errorLog struct{ first atomic.Pointer[string] }

func (l *errorLog) Errorf(format string, args ...any) {
	l.first.CompareAndSwap(nil, new(fmt.Sprintf(format, args...)))
}
func (*errorLog) Warningf(string, ...any) {}
func (*errorLog) Infof(string, ...any)    {}
func (*errorLog) Debugf(string, ...any)   {}

func (l *errorLog) err() error {
	if text := l.first.Load(); text != nil {
		return fmt.Errorf("%w: Badger reports: %.200s", backend.ErrCorrupt, *text)
	}
	return nil
}
