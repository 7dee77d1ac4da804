package layout

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/ringshard/ringshard/shard"
)

// CheckWeights returns an error unless weights has a usable one for each of n slots.
func CheckWeights(weights []float64, n int) error {
	if len(weights) != n {
		return fmt.Errorf("%d weights for %d buckets: give one for each bucket that there will be", len(weights), n)
	}
	for _, w := range weights {
		if !(w >= 1e-6 && w <= 1e18) {
			return fmt.Errorf("a weight of %v: use a number from 1e-6 to 1e18, or drain the bucket to empty it", w)
		}
	}
	return nil
}

// Shares returns how many of total labels each of n slots deserves.
func Shares(total int64, n int, weights []float64) []float64 {
	if weights == nil {
		weights = slices.Repeat([]float64{1}, n)
	}
	sum := 0.0
	for _, w := range weights {
		sum += w
	}
	shares := make([]float64, n)
	for slot, w := range weights {
		shares[slot] = float64(total) * w / sum
	}
	return shares
}

// Resize returns the layout over buckets that moves the fewest of the span's
// labels while each slot gets its share, rounded up or down. The result repeats
// with the span's length as its period.
func (l *Layout) Resize(s Span, buckets []int, weights []float64) Layout {
	slotOf := map[int]int{}
	for slot, serial := range buckets {
		slotOf[serial] = slot
	}
	period := int(s.End - s.First)
	slots, held := make([]int, period), make([]int, len(buckets))
	for i := range slots {
		slot, stays := slotOf[l.Bucket(s.Ring, s.First+shard.Label(i))]
		if slots[i] = -1; stays {
			slots[i] = slot
			held[slot]++
		}
	}
	quota := quotas(period, held, weights)

	// Slots give and take at even intervals, so that any run of consecutive
	// labels is close to balanced too. That matters where labels keep coming.
	surplus, taken := make([]int, len(buckets)), make([]int, len(buckets))
	table := make([]byte, 2*period)
	for i, slot := range slots {
		if slot >= 0 {
			if surplus[slot] += max(held[slot]-quota[slot], 0); 2*surplus[slot] >= held[slot] {
				surplus[slot] -= held[slot]
				slot = -1
			}
		}
		if slot < 0 {
			slot = neediest(held, quota, taken)
			taken[slot]++
		}
		binary.BigEndian.PutUint16(table[2*(s.First+shard.Label(i)).Bucket(period):], uint16(slot))
	}
	return Layout{Rule: Table, Buckets: buckets, Table: table, Weights: weights}
}

// quotas rounds the shares, upwards first where that lets a label stay.
func quotas(period int, held []int, weights []float64) []int {
	shares := Shares(int64(period), len(held), weights)
	quota, order, claim := make([]int, len(held)), make([]int, len(held)), make([]float64, len(held))
	for slot, share := range shares {
		quota[slot], order[slot] = int(math.Floor(share)), slot
		period -= quota[slot]
		if claim[slot] = share - float64(quota[slot]); claim[slot] > 0 && held[slot] > quota[slot] {
			claim[slot]++
		}
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(claim[b], claim[a]) })
	for _, slot := range order[:period] {
		quota[slot]++
	}
	return quota
}

// neediest returns the slot that is furthest behind with the labels it is owed.
func neediest(held, quota, taken []int) int {
	best, lowest := 0, math.Inf(1)
	for slot := range held {
		if owed := quota[slot] - held[slot]; taken[slot] < owed {
			if done := (float64(taken[slot]) + 0.5) / float64(owed); done < lowest {
				best, lowest = slot, done
			}
		}
	}
	return best
}
