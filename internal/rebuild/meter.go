package rebuild

import (
	"context"
	"slices"
	"time"

	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/pacing"
	"github.com/ringshard/ringshard/internal/staging"
	"github.com/ringshard/ringshard/rebalance"
)

// A meter holds a rebuild to its rate, and reports its progress.
type meter struct {
	options rebalance.Options
	ids     []int
	all     []*staging.Successor
	// final has the tallies of those that have been handed over, and so may no longer be read.
	final   map[*staging.Successor]record.Tally
	began   time.Time
	written int64
	account pacing.Account
}

// start reports the first progress, and returns the IDs of the buckets.
func (m *meter) start(all []*staging.Successor) []int {
	*m = meter{options: m.options, all: all, final: map[*staging.Successor]record.Tally{}, began: time.Now()}
	if m.options.Rate < rebalance.Unlimited {
		m.account.SetRate(m.began, m.options.Rate, maxBatch) // the time that a batch takes counts towards it
	}
	for _, next := range all {
		m.ids = append(m.ids, next.ID())
	}
	m.ids = slices.Compact(slices.Sorted(slices.Values(m.ids)))
	m.report(true)
	return m.ids
}

// advance follows a batch of some size, with no lock held.
func (m *meter) advance(ctx context.Context, size int64) error {
	m.written += size
	m.account.Charge(time.Now(), size)
	m.report(true)
	if pause := m.account.Pause(time.Now()); pause > 0 {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

func (m *meter) report(running bool) {
	if m.options.Progress == nil {
		return
	}
	p := rebalance.Progress{Move: rebalance.Move{Kind: rebalance.Rebuild, IDs: slices.Clone(m.ids)}, Running: running}
	if m.options.Rate < rebalance.Unlimited {
		p.Rate = m.options.Rate
	}
	for _, next := range m.all {
		has, handedOver := m.final[next]
		total := has
		if !handedOver {
			has, total = next.Tally(), next.Mirrored
		}
		p.Keys, p.Bytes = p.Keys+has.Keys, p.Bytes+has.Bytes
		p.TotalKeys, p.TotalBytes = p.TotalKeys+max(total.Keys, has.Keys), p.TotalBytes+max(total.Bytes, has.Bytes)
	}
	if m.written > 0 {
		p.ETA = time.Duration(float64(time.Since(m.began)) * float64(p.TotalBytes-p.Bytes) / float64(m.written))
	}
	m.options.Progress(p)
}
