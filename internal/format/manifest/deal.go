package manifest

import (
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/shard"
)

// DealSpan returns the labels that a table for n slots deals. Those of records never end,
// so there it is a whole number of the present periods.
func (m *Manifest) DealSpan(n int) layout.Span {
	span := m.Shape.Span(m.Shape.Base)
	if m.Shape.Records {
		period := m.Layout.Period(span.Ring)
		span.End = span.First + shard.Label((max(4096, 64*n)+period-1)/period*period)
	}
	return span
}
