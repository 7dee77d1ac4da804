// Package layout says which bucket holds which label, at rest and during a move.
// It is arithmetic only.
package layout

import (
	"encoding/binary"
	"fmt"

	"github.com/ringshard/ringshard/shard"
)

// A Rule is a way to deal labels to the slots of a layout.
type Rule string

// The rules.
const (
	Window Rule = "window" // the paper's stage 1
	Modulo Rule = "modulo" // its stages 2 and 3
	Table  Rule = "table"  // what a resize leaves
)

// A Layout deals labels to slots, and has one bucket in each. It is never changed.
type Layout struct {
	Rule Rule `json:"rule"`
	// Buckets holds the serial number of each slot's bucket.
	Buckets []int `json:"buckets"`
	// Table holds two bytes, a slot, for each label mod the table's period.
	Table []byte `json:"table,omitempty"`
	// Weights holds each slot's share. Nil means equal shares.
	Weights []float64 `json:"weights,omitempty"`
}

// A Span is the labels of a store, from First up to but without End, and its ring.
type Span struct {
	Ring       shard.Ring
	First, End shard.Label
}

// Slot returns the slot of a label.
func (l *Layout) Slot(ring shard.Ring, label shard.Label) int {
	switch l.Rule {
	case Window:
		return ring.Initial(label)
	case Table:
		return int(binary.BigEndian.Uint16(l.Table[2*label.Bucket(len(l.Table)/2):]))
	default:
		return label.Bucket(len(l.Buckets))
	}
}

// Bucket returns the serial number of a label's bucket.
func (l *Layout) Bucket(ring shard.Ring, label shard.Label) int {
	return l.Buckets[l.Slot(ring, label)]
}

// Period returns a number of labels after which the deal repeats.
func (l *Layout) Period(ring shard.Ring) int {
	switch l.Rule {
	case Window:
		return ring.Buckets * ring.Window
	case Table:
		return len(l.Table) / 2
	default:
		return len(l.Buckets)
	}
}

// Counts returns the number of the span's labels in each slot.
func (l *Layout) Counts(s Span) []int64 {
	counts := make([]int64, len(l.Buckets))
	period, labels := uint64(l.Period(s.Ring)), uint64(s.End-s.First)
	for i := range min(period, labels) {
		counts[l.Slot(s.Ring, s.First+shard.Label(i))] += int64((labels - i + period - 1) / period)
	}
	return counts
}

// Sources returns the buckets that lose labels on the way from l to next. Where
// working that out would take long, it returns all of l's.
func (l *Layout) Sources(s Span, next *Layout) []int {
	labels := min(uint64(s.End-s.First), lcm(l.Period(s.Ring), next.Period(s.Ring)))
	if labels > 1<<22 {
		return l.Buckets
	}
	loses := make([]bool, len(l.Buckets))
	for label := s.First; label < s.First+shard.Label(labels); label++ {
		slot := l.Slot(s.Ring, label)
		loses[slot] = loses[slot] || l.Buckets[slot] != next.Bucket(s.Ring, label)
	}
	var sources []int
	for slot, serial := range l.Buckets {
		if loses[slot] {
			sources = append(sources, serial)
		}
	}
	return sources
}

func lcm(a, b int) uint64 {
	x, y := a, b
	for y != 0 {
		x, y = y, x%y
	}
	return uint64(a/x) * uint64(b)
}

// Validate checks a layout that was read from storage.
func (l *Layout) Validate(ring shard.Ring) error {
	slots := len(l.Buckets)
	ok := l.Rule == Modulo || (l.Rule == Window && slots == ring.Buckets) || (l.Rule == Table && len(l.Table) > 0)
	ok = ok && slots > 0 && len(l.Table)%2 == 0 && (l.Weights == nil || CheckWeights(l.Weights, slots) == nil)
	for i := 0; ok && i < len(l.Table); i += 2 {
		ok = int(binary.BigEndian.Uint16(l.Table[i:])) < slots
	}
	if !ok {
		return fmt.Errorf("impossible layout %.20q of %d buckets", l.Rule, slots)
	}
	return nil
}
