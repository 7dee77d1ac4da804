package mover

import (
	"math"
	"strconv"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/rebalance"
)

// largeRig returns a rig with just too many records to count.
func largeRig(t *testing.T, shape manifest.Shape) *rig {
	r := newRig(t, shape, 0)
	ops := make([]backend.Op, fewKeys+1)
	for i := range ops {
		ops[i] = r.put(strconv.Itoa(i), 8)
	}
	r.write(ops)
	return r
}

func (r *rig) designed(move rebalance.Move) (next *manifest.Manifest) {
	request := assert.Must(Request{Move: move}.normalize(r.set.Config().Places))(r)
	assert.Is(r, r.set.WithWriteLock(ctx, func(w *buckets.Writer) (err error) {
		_, next, err = design(r.set.Config().Places, w.Manifest(), nil, r.next, request)
		return err
	}), nil)
	return next
}

func TestAForecastIsCloseToTheCountAndNeverAsksForLessRoom(t *testing.T) {
	onShapes(t, func(t *testing.T, shape manifest.Shape) {
		r := largeRig(t, shape)
		for _, move := range []rebalance.Move{spread, expand(6), resize(7), compact} {
			next := r.designed(move)
			forecast, count := r.forecast(ctx, next), assert.Must(r.survey(ctx, next, nil, true))(r)
			if forecast == nil {
				t.Fatalf("%v has no forecast", move)
			}
			if off := float64(forecast.total.Bytes)/float64(count.total.Bytes) - 1; math.Abs(off) > 0.02 {
				t.Errorf("%v: the forecast is %v, and the count %v", move, forecast.total, count.total)
			}
			var sent, held record.Tally
			for _, transfer := range forecast.transfers {
				sent = sent.Plus(transfer)
			}
			for _, tally := range r.sourceTallies(ctx, next.Move.Sources) {
				held = held.Plus(tally)
			}
			if sent.Bytes < held.Bytes {
				t.Errorf("%v: room for %d bytes, but skew could bring %d", move, sent.Bytes, held.Bytes)
			}
			for pair := range count.transfers {
				if _, known := forecast.transfers[pair]; !known {
					t.Errorf("%v: the forecast lacks the transfer %v", move, pair)
				}
			}
		}
	})
}

func TestAMoveThatIsSmallOrMayBeSkewedIsCounted(t *testing.T) {
	small := newRig(t, keyShape, 100)
	assert.Equal(t, small.forecast(ctx, small.designed(spread)) == nil, true)

	large := largeRig(t, keyShape)
	separated, balancing := large.designed(spread), large.designed(spread)
	separated.Shape.Separator, balancing.Move.Request.Kind = []byte("/"), rebalance.Balance
	assert.Equal(t, large.forecast(ctx, separated) == nil, true)
	assert.Equal(t, large.forecast(ctx, balancing) == nil, true)
}
