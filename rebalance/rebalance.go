// Package rebalance describes the moves that change a store's layout: what to move, how
// fast, what it would take and how far it has got. It also holds the decision of a
// [Policy], which move a store should make next. The methods of a store, such as Spread,
// Resize and Balance, carry the moves out.
//
// # The way of a move
//
// Every key has a label, and a layout deals the labels to buckets. A [Kind] is a way to
// choose the next layout, and from there on all moves are the same. Take a resize from
// two buckets to three, in which each of the two gives up a third of its labels:
//
//  1. The new bucket is created. The store counts the records that will leave, which is
//     what a [Plan] shows, and refuses the move if they would not fit.
//  2. The manifest records the new layout beside the old, with the [Options]. Now the move
//     is unfinished, and each of the two sources has a cursor at its first key.
//  3. A step copies the next few MiB that leave, reads the copies back, and then deletes
//     the originals and advances the cursor in one commit. A key below its source's cursor
//     is read from its new bucket, and any other from the old. [Progress] is reported, and
//     the move waits as long as its rate asks.
//  4. When the cursors are at the end, the new layout replaces the old. A bucket that it
//     leaves out is found empty, and removed.
//
// Writes go to the store's journal meanwhile, and reach the buckets between two steps. A
// move that is cancelled, fails or crashes leaves a fully usable store, and goes on from
// its cursors when it is called again. An [Abort] is a move back to the old layout.
//
// The mover's internal/mover/step.go has the protocol, and what a crash leaves at each point of it.
package rebalance

import (
	"errors"
	"fmt"
	"time"
)

var (
	// ErrUnfinished refuses a move while a different one is unfinished.
	ErrUnfinished = errors.New("another move is unfinished")
	// ErrStopped ends a move's call when another caller stops or aborts the move.
	ErrStopped = errors.New("the move was stopped")
)

// A Kind is a way to choose the layout that a move ends in.
type Kind string

const (
	// Spread takes a store from its window to all of its buckets.
	Spread Kind = "spread"
	// Expand puts each label l in bucket l mod Buckets, as the paper does.
	Expand Kind = "expand"
	// Resize goes up or down to Buckets with the fewest moves.
	Resize Kind = "resize"
	// Drain empties and removes the buckets in IDs.
	Drain Kind = "drain"
	// Relocate moves the buckets in IDs, or all, to other locations or another engine.
	Relocate Kind = "relocate"
	// Compact rewrites the buckets in IDs, or all, to give their free space back.
	Compact Kind = "compact"
	// Balance swaps heavy labels for light ones, until each bucket has its share of the bytes.
	Balance Kind = "balance"
	// Resume goes on with the unfinished move.
	Resume Kind = "resume"
	// Abort takes the unfinished move back.
	Abort Kind = "abort"
	// Rebuild makes the buckets in IDs, or all that are missing, anew from the archive. It
	// changes no layout, so it is no move to resume or abort: ask for it again to go on.
	Rebuild Kind = "rebuild"
)

// A Move names a change of layout.
type Move struct {
	Kind    Kind  `json:"kind"`
	Buckets int   `json:"buckets,omitempty"` // for Expand and Resize
	IDs     []int `json:"ids,omitempty"`     // for Drain, Relocate, Compact and Rebuild
}

// String returns words such as "expand to 12" or "drain [3]".
func (m Move) String() string {
	switch {
	case m.Buckets != 0:
		return fmt.Sprintf("%s to %d", m.Kind, m.Buckets)
	case len(m.IDs) > 0:
		return fmt.Sprintf("%s %v", m.Kind, m.IDs)
	}
	return string(m.Kind)
}

// Unlimited, as a Rate, lifts the limit that an unfinished move has kept.
const Unlimited int64 = 1 << 53

// Options adjust a move. A nil pointer means the defaults. An unfinished move keeps
// all but Progress, through a stop, a crash and an abort. A call that continues or
// aborts it may give another Rate, and is refused if any other option differs.
type Options struct {
	// Rate limits the move to this many bytes of keys and values a second. With 0, a
	// new move has no limit, and an unfinished one keeps its own; see [Unlimited].
	// The store's SetMoveRate changes it mid-move.
	Rate int64 `json:"rate,omitempty"`
	// Progress is called when the move starts and after each step, in the
	// goroutine that called the move. It may block, panic or use the store.
	Progress func(Progress) `json:"-"`
	// Engine is the engine of new buckets in folders. The default is the store's.
	Engine string `json:"engine,omitempty"`
	// Locations are the folders or server URLs that new buckets go to, in turn.
	// The default is the store's. A move that makes no bucket logs that it has no use for them.
	Locations []string `json:"locations,omitempty"`
	// Fresh makes Expand move onto a wholly new set of buckets, instead of
	// keeping the present ones as the first.
	Fresh bool `json:"fresh,omitempty"`
	// Weights gives, for Resize, the relative share of each bucket that there
	// will be. The default is equal shares.
	Weights []float64 `json:"weights,omitempty"`
}

// A Report counts what one call moved. Bytes are those of keys and values.
type Report struct {
	Keys  int64 `json:"keys"`
	Bytes int64 `json:"bytes"`
	// Oversized is set by a balance. It names each part that is more than any bucket's share,
	// and that no move can split, as in `"acme" (9120000 bytes), "zeta" (7300000 bytes)`.
	// A part is the keys that a Separator co-locates, or else one key or record.
	Oversized string `json:"oversized,omitempty"`
}

// Progress is the state of a move, over all the calls that have worked on it.
// The totals are counted when a call starts, or for a large move estimated, and
// writes can make them drift until the last step. A [Plan] is always counted.
type Progress struct {
	Move Move `json:"move"`
	// Number counts the store's moves from 1, aborts among them. A rebuild has none.
	Number     uint64 `json:"number,omitempty"`
	Keys       int64  `json:"keys"`
	Bytes      int64  `json:"bytes"`
	TotalKeys  int64  `json:"total_keys"`
	TotalBytes int64  `json:"total_bytes"`
	// Running is false while the move waits to be resumed, and once it is done.
	Running bool `json:"running"`
	// Rate is the limit that the move keeps, or 0 for none.
	Rate int64 `json:"rate"`
	// ETA is the time left at the recent speed, or 0 if that is not known.
	ETA time.Duration `json:"eta_ns"`
}
