// Package shard deals tokens to buckets, following A. Pasquinucci's
// token/bucket algorithm (2009). It is arithmetic only: a token can be a key,
// a record or a job, and a bucket a database, a queue or a worker.
//
// Give each token a [Label] once, with [Ring.Label]. The label alone then says
// where the token belongs in each of three stages:
//
//	ring.Initial(label)        // 1: one of the window's C buckets
//	label.Bucket(ring.Buckets) // 2, spread: one of all B buckets
//	label.Bucket(more)         // 3, expand: one of B′ > B buckets
//
// Each stage is balanced to within one token; [Ring.Check] reports the one
// exception.
package shard

import "fmt"

// maxBuckets keeps the arithmetic of a ring inside 64 bits.
const maxBuckets = 1 << 30

// A Label is the number that a token keeps for life.
type Label uint64

// Bucket returns the label's bucket among n, or -1 if n is less than 1.
func (l Label) Bucket(n int) int {
	if n < 1 {
		return -1
	}
	return int(uint64(l) % uint64(n))
}

// A Labeling is a rule that turns token numbers into labels.
type Labeling int

const (
	// Published is the paper's rule. Its labels have a gap when the number of
	// tokens T has 0 < T mod B < C, which can unbalance stage 3.
	Published Labeling = iota
	// Mirrored runs the paper's two cycles the other way round. Its labels
	// ascend without a gap, and every stage is balanced for any T.
	Mirrored
)

// String returns "published" or "mirrored".
func (l Labeling) String() string {
	switch l {
	case Published:
		return "published"
	case Mirrored:
		return "mirrored"
	}
	return fmt.Sprintf("Labeling(%d)", int(l))
}

// A Ring is B buckets, with a window of C that starts at bucket f and may wrap.
type Ring struct {
	Buckets, Window, First int // B, C, f
	Labeling               Labeling
}

// Validate returns an error that says what is allowed if r is not a ring.
func (r Ring) Validate() error {
	switch {
	case r.Buckets < 1 || r.Buckets > maxBuckets:
		return fmt.Errorf("a ring of %d buckets: use 1 to %d", r.Buckets, maxBuckets)
	case r.Window < 1 || r.Window > r.Buckets:
		return fmt.Errorf("a window of %d does not fit %d buckets: use 1 to %d", r.Window, r.Buckets, r.Buckets)
	case r.First < 0 || r.First >= r.Buckets:
		return fmt.Errorf("first bucket %d is outside a ring of %d: use 0 to %d", r.First, r.Buckets, r.Buckets-1)
	case r.Labeling != Published && r.Labeling != Mirrored:
		return fmt.Errorf("unknown labeling %d: use Published or Mirrored", int(r.Labeling))
	}
	return nil
}

// Label returns the label of a token, counted from 0. If r is not valid, it
// returns the token's own number.
func (r Ring) Label(token uint64) Label {
	if r.Validate() != nil {
		return Label(token)
	}
	label := uint64(r.First) + token
	if j, c := token%uint64(r.Buckets), uint64(r.Window); r.Labeling == Published && j < c {
		label += c - 1 - 2*j
	}
	return Label(label)
}

// Initial returns the bucket of the window in which a label starts, or -1 if r
// is not valid.
func (r Ring) Initial(l Label) int {
	if r.Validate() != nil {
		return -1
	}
	b, c, f := uint64(r.Buckets), uint64(r.Window), uint64(r.First)
	t := uint64(l) - f
	if uint64(l) < f {
		t += b * c // no token has this label, but the pattern repeats every B·C
	}
	j := t % b
	if j < c {
		return l.Bucket(r.Buckets)
	}
	// The paper's running counter: how many earlier tokens fell outside the window.
	turn := (t/b%c*(b-c) + j - c) % c
	if r.Labeling == Mirrored {
		turn = c - 1 - turn
	}
	return int((f + turn) % b)
}
