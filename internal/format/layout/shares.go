package layout

import "github.com/ringshard/ringshard/shard"

// Shares returns, for each pair of a source and a destination, the share of the source's labels that
// goes there on the way from l to next. Where working that out would take long, it returns nil.
func (l *Layout) Shares(s Span, next *Layout) map[[2]int]float64 {
	labels := min(uint64(s.End-s.First), lcm(l.Period(s.Ring), next.Period(s.Ring)))
	if labels > 1<<20 {
		return nil
	}
	held, shares := map[int]float64{}, map[[2]int]float64{}
	for i := range labels {
		label := s.First + shard.Label(i)
		repeats := float64((uint64(s.End-label)-1)/labels + 1)
		from, to := l.Bucket(s.Ring, label), next.Bucket(s.Ring, label)
		held[from] += repeats
		if from != to {
			shares[[2]int{from, to}] += repeats
		}
	}
	for pair := range shares {
		shares[pair] /= held[pair[0]]
	}
	return shares
}
