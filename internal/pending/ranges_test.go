package pending

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestRangesCoverWhatAListOfThemDoes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	anyRange := func() backend.Range {
		r := backend.Range{Start: []byte{byte(random.IntN(20))}, Reverse: random.IntN(2) == 0}
		if random.IntN(8) > 0 {
			r.End = []byte{r.Start[0] + byte(random.IntN(6))}
		}
		return r
	}
	for range 300 {
		var set Ranges
		var last [30]uint64 // the number of the last range that covers each key
		for seq := range uint64(8) {
			before, wasCovered, r := set.Clone(), last, anyRange()
			set.add(r, seq+1)
			probe, overlaps := anyRange(), false
			var kept []byte // the probe's keys that a scan meets from the first uncovered one on
			for k := range byte(len(last)) {
				if r.Contains([]byte{k}) {
					last[k] = seq + 1
				}
				assert.Equal(t, set.covering([]byte{k}).seq, last[k])
				assert.Equal(t, before.covering([]byte{k}).seq, wasCovered[k])
				if probe.Contains([]byte{k}) {
					overlaps, kept = overlaps || last[k] != 0, append(kept, k)
				}
			}
			assert.Equal(t, set.Overlaps(probe), overlaps)
			if probe.Reverse {
				slices.Reverse(kept)
			}
			skipping, rest := true, set.Skip(probe)
			for _, k := range kept {
				skipping = skipping && last[k] != 0
				assert.Equal(t, rest.Contains([]byte{k}), !skipping)
			}
		}
	}
}
