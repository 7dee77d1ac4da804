package badger

import (
	"fmt"
	"strings"

	"github.com/ringshard/ringshard/internal/platform/disk"
)

// wary is the logger of a Badger whose messages we do not know. It reads none of their text,
// and assumes the worst of each. So it can fail a commit or hold work back for no good reason,
// but a message that has been reworded does not get past it.
type wary struct{ *monitor }

// Errorf takes any error for a failed sync of the write under way, and for a failed flush.
func (w wary) Errorf(format string, args ...any) {
	err := fmt.Errorf("badger: "+strings.TrimSpace(format), args...)
	w.unreported.Store(&err)
	w.background.Store(&err)
}

// Warningf takes any refusal by the system for a failed compaction.
func (w wary) Warningf(_ string, args ...any) {
	for _, arg := range args {
		if err, ok := arg.(error); ok && disk.IsRefusal(err) {
			w.background.Store(&err)
		}
	}
}

func (wary) Infof(string, ...any) {}

// Debugf holds back any background work while no table could be made. An opening or a
// commit has just checked its own needs, and must not be left waiting.
func (w wary) Debugf(string, ...any) {
	if !w.foreground.Load() {
		w.holdForTable()
	}
}
