package layout

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"

	"github.com/ringshard/ringshard/shard"
)

const (
	// tolerance is how far over its share of the bytes a slot may stay.
	tolerance = 0.02
	// maxCost is how many bytes a swap may move for each that it evens out.
	maxCost = 16
)

// Balance returns a layout that is more even in bytes, and false if it finds none that is
// worth the moving. Sizes holds the bytes of each of the span's labels, and the result
// repeats with the span's length as its period.
//
// It only swaps labels, so each slot keeps its number of them. It goes on until a
// further round finds nothing, so that balancing the result changes nothing.
func (l *Layout) Balance(s Span, sizes []int64) (Layout, bool) {
	slots := make([]int, len(sizes))
	for i := range slots {
		slots[i] = l.Slot(s.Ring, s.First+shard.Label(i))
	}
	shares, changed := byteShares(sizes, len(l.Buckets), l.Weights), false
	for {
		best := newDeal(sizes, slots, shares)
		before := best.excess()
		if before == 0 {
			break
		}
		// Swaps alone move the least, but cannot part two large labels if small ones fill the other slots.
		other := newDeal(sizes, slots, shares)
		best.swapWhileUneven()
		other.partLargeLabels()
		other.swapWhileUneven()
		if a, b := best.excess(), other.excess(); noticeablyLess(b, a) || (b <= a && other.moved(slots) < best.moved(slots)) {
			best = other
		}
		if !noticeablyLess(best.excess(), before) {
			break
		}
		slots, changed = best.slots, true
	}
	table := make([]byte, 2*len(slots))
	for i, slot := range slots {
		binary.BigEndian.PutUint16(table[2*(s.First+shard.Label(i)).Bucket(len(slots)):], uint16(slot))
	}
	return Layout{Rule: Table, Buckets: l.Buckets, Table: table, Weights: l.Weights}, changed
}

// Oversized returns the indexes of the labels that alone are more than any slot's share, largest first.
func (l *Layout) Oversized(sizes []int64) []int {
	var total int64
	for _, size := range sizes {
		total += size
	}
	most := slices.Max(Shares(total, len(l.Buckets), l.Weights)) * (1 + tolerance)
	return slices.DeleteFunc(largestFirst(sizes), func(i int) bool { return float64(sizes[i]) <= most })
}

func largestFirst(sizes []int64) []int {
	order := make([]int, len(sizes))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(sizes[b], sizes[a]) })
	return order
}

// byteShares returns the bytes that each slot should hold. A label that is more than
// the largest share takes a slot for itself, and the others share what is left.
func byteShares(sizes []int64, n int, weights []float64) []float64 {
	shares := Shares(1, n, weights)
	heaviest := slices.Sorted(slices.Values(shares))
	slices.Reverse(heaviest)
	var rest float64
	for _, size := range sizes {
		rest += float64(size)
	}
	level, weight := rest, 1.0
	for i, label := range largestFirst(sizes)[:min(n-1, len(sizes))] {
		size := float64(sizes[label])
		if size <= level*heaviest[i] {
			break
		}
		if rest, weight = rest-size, weight-heaviest[i]; rest <= 0 || weight <= 0 {
			break
		}
		level = rest / weight
	}
	for slot := range shares {
		shares[slot] = max(shares[slot]*level, 1e-9)
	}
	return shares
}

// A deal is a layout in the making.
type deal struct {
	sizes  []int64
	shares []float64
	slots  []int   // of each label
	labels [][]int // of each slot, lightest first
	loads  []float64
}

func newDeal(sizes []int64, slots []int, shares []float64) *deal {
	d := &deal{sizes: sizes, shares: shares, slots: slices.Clone(slots), labels: make([][]int, len(shares)), loads: make([]float64, len(shares))}
	for label, slot := range slots {
		d.labels[slot], d.loads[slot] = append(d.labels[slot], label), d.loads[slot]+d.size(label)
	}
	for _, labels := range d.labels {
		slices.SortFunc(labels, d.compare)
	}
	return d
}

func (d *deal) size(label int) float64 { return float64(d.sizes[label]) }
func (d *deal) compare(a, b int) int   { return cmp.Or(cmp.Compare(d.sizes[a], d.sizes[b]), a-b) }
func (d *deal) ratio(slot int) float64 { return d.loads[slot] / d.shares[slot] }

// noticeablyLess compares two measures of excess, and ignores rounding errors.
func noticeablyLess(a, b float64) bool { return a < b*(1-1e-12)-1e-6 }

// excess measures how uneven the deal is. It is 0 if every slot is within the tolerance.
func (d *deal) excess() (sum float64) {
	for slot := range d.loads {
		sum += math.Pow(max(d.ratio(slot)-1-tolerance, 0), 2)
	}
	return sum
}

// moved returns the bytes that are not in the slots that they came from.
func (d *deal) moved(from []int) (bytes int64) {
	for label, slot := range d.slots {
		if slot != from[label] {
			bytes += d.sizes[label]
		}
	}
	return bytes
}

func (d *deal) swap(a, b int) {
	slotA, slotB := d.slots[a], d.slots[b]
	d.replace(slotA, a, b)
	d.replace(slotB, b, a)
}

func (d *deal) replace(slot, out, in int) {
	i, _ := slices.BinarySearchFunc(d.labels[slot], out, d.compare)
	labels := slices.Delete(d.labels[slot], i, i+1)
	i, _ = slices.BinarySearchFunc(labels, in, d.compare)
	d.labels[slot], d.slots[in], d.loads[slot] = slices.Insert(labels, i, in), slot, d.loads[slot]+d.size(in)-d.size(out)
}

// partLargeLabels looks at the labels from the largest down, as if the smaller ones would
// give way. One that does not fit beside those before it goes to the slot with the most room.
func (d *deal) partLargeLabels() {
	settled, small := make([]float64, len(d.shares)), tolerance*slices.Min(d.shares)
	for _, label := range largestFirst(d.sizes) {
		size, from := d.size(label), d.slots[label]
		if size <= small {
			return
		}
		over := func(slot int) float64 { return max((settled[slot]+size)/d.shares[slot], 1+tolerance) }
		to := from
		for slot, labels := range d.labels {
			if len(labels) > 0 && d.size(labels[0]) < size &&
				(over(slot) < over(to) || (over(slot) == over(to) && to != from && d.ratio(slot) < d.ratio(to))) {
				to = slot
			}
		}
		if to != from && (over(from)-over(to))*d.shares[from]*4*maxCost >= size {
			d.swap(label, d.labels[to][0])
		}
		settled[d.slots[label]] += size
	}
}

// swapWhileUneven relieves the fullest slot that a swap can relieve, over and over. Each swap
// leaves both slots less full than the fuller one was, so it ends.
func (d *deal) swapWhileUneven() {
	order := make([]int, len(d.shares))
	for slot := range order {
		order[slot] = slot
	}
	for swapped := true; swapped; {
		swapped = false
		slices.SortFunc(order, func(a, b int) int { return cmp.Or(cmp.Compare(d.ratio(a), d.ratio(b)), a-b) })
		for i := len(order) - 1; i > 0 && !swapped && d.ratio(order[i]) > 1+tolerance; i-- {
			swapped = d.relieve(order[i], order[:min(i, 16)])
		}
	}
}

// relieve makes one swap between a slot and one of some emptier ones, if any is worth its cost.
func (d *deal) relieve(from int, emptier []int) bool {
	// The cheapest swap is for a slot's lightest label, and takes neither slot past its share.
	for _, to := range emptier {
		if len(d.labels[to]) == 0 {
			continue
		}
		light, wanted := d.labels[to][0], min(d.loads[from]-d.shares[from], d.shares[to]*(1+tolerance)-d.loads[to])
		if i := d.above(from, d.size(light)+wanted) - 1; i >= 0 && d.worth(d.labels[from][i], light) > 0 {
			d.swap(d.labels[from][i], light)
			return true
		}
	}
	var best float64
	var pair [2]int
	for _, to := range emptier {
		level := (d.loads[from] + d.loads[to]) / (d.shares[from] + d.shares[to])
		wanted := d.loads[from] - max(level, 1)*d.shares[from]
		for _, heavy := range d.labels[from][d.above(from, 0):] {
			i := d.above(to, d.size(heavy)-wanted)
			for _, light := range d.labels[to][max(i-1, 0):min(i+1, len(d.labels[to]))] {
				if worth := d.worth(heavy, light); worth > best {
					best, pair = worth, [2]int{heavy, light}
				}
			}
		}
	}
	if best > 0 {
		d.swap(pair[0], pair[1])
	}
	return best > 0
}

// above returns the index of a slot's first label that is larger than size.
func (d *deal) above(slot int, size float64) int {
	i, _ := slices.BinarySearchFunc(d.labels[slot], size, func(label int, size float64) int {
		if d.size(label) <= size {
			return -1
		}
		return 1
	})
	return i
}

// worth returns the bytes by which a swap lowers the fuller of its two slots, less the price of moving them.
func (d *deal) worth(heavy, light int) float64 {
	from, to, shift := d.slots[heavy], d.slots[light], d.size(heavy)-d.size(light)
	after := max((d.loads[from]-shift)/d.shares[from], (d.loads[to]+shift)/d.shares[to], 1)
	if shift <= 0 {
		return 0
	}
	return (d.ratio(from)-after)*d.shares[from] - (d.size(heavy)+d.size(light))/maxCost
}
