package badger

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ringshard/ringshard/backend/internal/embedded"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// A monitor is Badger's logger, which is the only way to see or to stop its background
// work. It reads the messages of knownVersion; any other gets a [wary] logger around it.
type monitor struct {
	folder    *embedded.Folder
	collected func(valueLog uint32)
	buffers   bufferPool

	unreported atomic.Pointer[error]        // what Badger only logs, such as a failed sync of the value log
	background atomic.Pointer[error]        // the latest failure of a flush or a compaction
	held       atomic.Pointer[func() error] // what a goroutine in hold is waiting for
	foreground atomic.Bool                  // an opening or a commit is under way
	closing    atomic.Bool
	gaveUp     atomic.Bool // background work has failed since closing began
}

func take(p *atomic.Pointer[error]) error {
	if err := p.Swap(nil); err != nil {
		return *err
	}
	return nil
}

func (m *monitor) Errorf(format string, args ...any) {
	err := fmt.Errorf("badger: "+strings.TrimSpace(format), args...)
	switch {
	case strings.HasPrefix(format, "error flushing memtable"):
		if m.backgroundError(err); m.closing.Load() {
			// The flusher would retry for ever, and Close wait for it. It ends cleanly
			// this way, and the write-ahead log keeps the commits.
			m.gaveUp.Store(true)
			runtime.Goexit()
		}
	case strings.Contains(format, "sync"):
		m.unreported.Store(&err)
	}
}

func (m *monitor) Infof(format string, args ...any) {
	if strings.HasPrefix(format, "Removing fid") {
		if number, ok := args[0].(uint32); ok {
			m.collected(number)
		}
	}
}

// Debugf holds a compaction back before each table that it writes, until the table can be
// made. Badger ignores a failure to make it, and deletes the tables that it came from.
func (m *monitor) Debugf(format string, _ ...any) {
	if strings.Contains(format, "LOG Compact. Added") {
		m.holdForTable()
	} else if strings.HasSuffix(format, "DONE") || strings.HasPrefix(format, "Flushing memtable") {
		m.buffers.emptySoon()
	}
}

func (m *monitor) Warningf(format string, args ...any) {
	if strings.Contains(format, "LOG Compact FAILED") {
		if err, ok := args[1].(error); ok && disk.IsRefusal(err) { // any other is a clash that passes
			m.backgroundError(err)
		}
	}
}

func (m *monitor) backgroundError(err error) {
	if m.closing.Load() {
		m.gaveUp.Store(true)
	} else {
		m.background.Store(&err)
	}
}

func (m *monitor) holdForTable() {
	m.hold(func() error { return needToWrite(m.folder.Dir(), reserve/4) })
}

// hold waits until need is met and the folder is in its place. Badger makes and removes
// files by their paths, and must not do so in a folder that has replaced its own. With
// nothing at the path all such work fails without harm, so a Close may go on.
func (m *monitor) hold(need func() error) {
	obstacle := func() error {
		if _, err := os.Stat(m.folder.Dir()); errors.Is(err, fs.ErrNotExist) && m.closing.Load() {
			return nil
		}
		return cmp.Or(m.folder.Check(), need())
	}
	for obstacle() != nil {
		m.held.Store(&obstacle)
		time.Sleep(50 * time.Millisecond)
	}
	m.held.CompareAndSwap(&obstacle, nil)
}

// await waits for Badger's background work until done says so, or that work is stuck.
// Each call of done should wait for a moment.
func (m *monitor) await(ctx context.Context, done func() bool) error {
	m.background.Store(nil)
	for !done() {
		if obstacle := m.held.Load(); obstacle != nil {
			if err := (*obstacle)(); err != nil {
				return err
			}
		}
		if err := cmp.Or(take(&m.background), ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}
