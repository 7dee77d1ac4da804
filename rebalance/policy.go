package rebalance

import (
	"fmt"
	"math"
	"slices"
	"time"
)

// A Policy lets a store keep its buckets small without being asked. See [Policy.Decide].
type Policy struct {
	// MaxBucketBytes is the size, as in [Bucket.Bytes], that every bucket should stay under.
	MaxBucketBytes int64 `json:"max_bucket_bytes"`
	// Rate is that of the policy's moves, as in [Options.Rate].
	Rate int64 `json:"rate,omitempty"`
}

// Usage is what a policy needs to know of a store that has no unfinished move.
type Usage struct {
	Buckets []BucketUsage
	// Spread is false while only the window's buckets are in use.
	Spread bool
	// Balanced says that a balance has been tried on about these data, and can do no more.
	Balanced bool
	// Added is how many of the buckets the policy has added, and so may take away.
	Added int
	// MaxBuckets is the most that the store can have.
	MaxBuckets int
}

// BucketUsage is what a policy needs to know of one bucket.
type BucketUsage struct {
	Bytes int64
	// Labels holds the bytes of its largest labels. Only those near the limit or over it matter.
	Labels []int64
	// Weight is its relative share, or 0 in a store without weights.
	Weight float64
}

// A Decision is the move that a policy wants next, and why.
type Decision struct {
	// Move has no Kind if there is none to make.
	Move Move
	// Weights are those of a resize, as in [Options.Weights].
	Weights []float64
	Reason  string
}

// PolicyStatus says what a store's policy is doing, and has done since the store was opened.
type PolicyStatus struct {
	Policy Policy      `json:"policy"`
	State  PolicyState `json:"state"`
	// Reason says, in a sentence, why it is in that state or what it will do.
	Reason string `json:"reason"`
	// Until is when a pause or the wait after a failure ends.
	Until time.Time `json:"until,omitzero"`
	// Last names the last move that it finished, and why it made it.
	Last string `json:"last,omitempty"`
	// Oversized names the parts that are over the limit alone, as [Report.Oversized] does.
	Oversized string `json:"oversized,omitempty"`
	Moves     int64  `json:"moves"`
	Failures  int64  `json:"failures"`
}

// A PolicyState is one word for what a policy is doing.
type PolicyState string

// The states of a policy.
const (
	PolicyIdle    PolicyState = "idle"    // no move is needed, or none would help
	PolicyMoving  PolicyState = "moving"  // it is running a move of its own
	PolicyPaused  PolicyState = "paused"  // it yields to an operator's move, stop or abort, or a bucket is missing
	PolicyFailing PolicyState = "failing" // its last move failed, and it will try again
)

// These are parts of the limit.
const (
	crowdedAt = 0.9  // a move takes time, so it begins before a bucket is at the limit
	skewBelow = 0.65 // if the mean is below this, a crowded bucket is due to skew
	refillTo  = 0.5  // the mean after a resize
)

const (
	minGrowth    = 1.5 // with steps this large, all the moves together are a small multiple of the data
	maxOvershoot = 3   // buckets for each that the data needs
)

// Decide returns the move that the policy wants next. It is a pure function.
//
// A bucket is crowded at 90% of the limit. For that, a store first leaves its window. After
// that it balances if the other buckets have room, and otherwise grows by at least half, to
// buckets that are half full. It never grows past three times the buckets that the data
// needs. If deletes leave it with more, it takes away those that it has added.
//
// No move can split a label, so one that is over the limit alone does not count.
func (p Policy) Decide(u Usage) Decision {
	if p.MaxBucketBytes <= 0 || len(u.Buckets) == 0 {
		return Decision{Reason: "there is no limit, or no bucket"}
	}
	d, count := p.demand(u), len(u.Buckets)
	if d.crowded == 0 {
		if fewer := max(count-u.Added, d.wanted); count > maxOvershoot*d.needed && fewer < count {
			return u.resize(fewer, fmt.Sprintf("the data needs only %d of %d buckets", d.needed, count))
		}
		return Decision{Reason: fmt.Sprintf("no move is needed until a bucket passes %d bytes", int64(crowdedAt*float64(p.MaxBucketBytes)))}
	}

	crowding := fmt.Sprintf("a bucket holds %d bytes, and the limit is %d", d.crowded, p.MaxBucketBytes)
	more := min(max(int(math.Ceil(minGrowth*float64(count))), d.wanted), maxOvershoot*d.needed, u.MaxBuckets)
	switch {
	case !u.Spread:
		return Decision{Move: Move{Kind: Spread}, Reason: crowding + ", with buckets to spare outside the window"}
	case !u.Balanced && count > 1 && (d.fill < skewBelow || more <= count):
		return Decision{Move: Move{Kind: Balance}, Reason: crowding + ", while others hold less"}
	case more > count:
		return u.resize(more, crowding)
	case count >= u.MaxBuckets:
		return Decision{Reason: crowding + ", but the store can have no more buckets; raise the limit"}
	}
	return Decision{Reason: crowding + ", but more buckets would be mostly empty; even out the weights, or raise the limit"}
}

// demand is what the data asks for.
type demand struct {
	crowded int64   // the bytes of the fullest crowded bucket, or 0
	fill    float64 // of the heaviest bucket after a perfect balance, as a part of the limit
	needed  int     // the fewest buckets that could hold the data
	wanted  int     // the number at which they would be half full
}

func (p Policy) demand(u Usage) (d demand) {
	limit, heaviest := float64(p.MaxBucketBytes), u.heaviest()
	// A label that crowds a bucket alone keeps that bucket. The rest of the data shares the others.
	var total, rest, shares float64
	kept := 0
	for _, b := range u.Buckets {
		others, heavy, over := b.Bytes, 0, false
		for _, size := range b.Labels {
			if float64(size) > crowdedAt*limit {
				others, heavy, over = others-size, heavy+1, over || size > p.MaxBucketBytes
			}
		}
		if float64(others) > crowdedAt*limit || heavy > 1 || (b.Bytes > p.MaxBucketBytes && !over) {
			d.crowded = max(d.crowded, b.Bytes)
		}
		total, rest, kept = total+float64(b.Bytes), rest+float64(max(others, 0)), kept+heavy
		if heaviest > 0 {
			shares += b.Weight / heaviest
		} else {
			shares++
		}
	}
	buckets := func(bytes float64) int { return int(min(math.Ceil(bytes/limit), 1<<20)) }
	d.fill = rest / limit / max(shares-float64(kept), 1e-9)
	d.needed = max(1, min(buckets(total), kept+buckets(rest)))
	// A light bucket takes less than the new ones, which weigh as much as the heaviest.
	d.wanted = max(1, kept+buckets(rest/refillTo)+len(u.Buckets)-int(shares))
	return d
}

func (u Usage) heaviest() (weight float64) {
	for _, b := range u.Buckets {
		weight = max(weight, b.Weight)
	}
	return weight
}

func (u Usage) resize(count int, reason string) Decision {
	d := Decision{Move: Move{Kind: Resize, Buckets: count}, Reason: reason}
	if heaviest := u.heaviest(); heaviest > 0 {
		d.Weights = slices.Repeat([]float64{heaviest}, count)
		for i, b := range u.Buckets[:min(count, len(u.Buckets))] {
			d.Weights[i] = b.Weight
		}
	}
	return d
}
