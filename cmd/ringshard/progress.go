package main

import (
	"fmt"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/rebalance"
)

// A meter shows progress on standard error: as a bar on a terminal, and elsewhere
// as a line every two seconds.
type meter struct {
	what  string
	bar   *progressbar.ProgressBar
	shown time.Time
}

const barSteps = 1000

func newMeter(what string) *meter {
	m := &meter{what: what, shown: time.Now()}
	if isTerminal(os.Stderr) {
		m.bar = progressbar.NewOptions(barSteps+1, progressbar.OptionSetWriter(os.Stderr), progressbar.OptionSetWidth(20),
			progressbar.OptionSetPredictTime(false), progressbar.OptionSetElapsedTime(false),
			progressbar.OptionShowDescriptionAtLineEnd(), progressbar.OptionClearOnFinish())
	}
	return m
}

func (m *meter) update(done, total int64, detail func() string) {
	switch since := time.Since(m.shown); {
	case m.bar != nil && since > 50*time.Millisecond:
		_ = m.bar.Set(int(float64(min(done, total)) / float64(max(total, 1)) * barSteps)) // progress is no result
		m.bar.Describe(m.what + ": " + detail())
	case since > 2*time.Second:
		note("%s: %s, %s", m.what, termfmt.Percent(done, total), detail())
	default:
		return
	}
	m.shown = time.Now()
}

func (m *meter) entries(done, total int64) {
	m.update(done, total, func() string { return fmt.Sprintf("%d of %d", done, total) })
}

func (m *meter) move(p rebalance.Progress) {
	m.update(p.Bytes, p.TotalBytes, func() string { return moveDetail(p) })
}

func moveDetail(p rebalance.Progress) string {
	text := termfmt.Bytes(p.Bytes) + " of " + termfmt.Bytes(p.TotalBytes)
	if p.ETA > 0 {
		text += ", " + max(p.ETA.Round(time.Second), time.Second).String() + " left"
	}
	return text
}

func (m *meter) close() {
	if m.bar != nil {
		_ = m.bar.Clear()
	}
}
