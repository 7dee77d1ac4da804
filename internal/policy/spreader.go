package policy

// A store that has [manifest.Shape.Spreads] starts on one bucket of its ring, where a seek is
// cheapest and there is one file to open. It leaves that window once, in one of two ways: a
// Spreader takes it out when it has grown, or a move that needs all buckets does so first.

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/rebalance"
)

const (
	// SpreadAt is the bytes of keys and values from which a store gains by more than one bucket, since
	// its checkpoints then write to all of them at once. BenchmarkWhereSpreadingPays in store/bbolt measures it.
	SpreadAt = 256 << 20
	// spreadRate keeps the move from delaying reads and writes.
	spreadRate = 16 << 20
	// The first look waits too, so a program that opens the store for each operation never begins a move that it would cut off.
	spreadInterval = 2 * time.Second
)

// Waits reports whether a store is still to spread by itself, or is doing so.
func Waits(m *manifest.Manifest) bool { return m.Shape.Spreads && m.Layout.Rule == layout.Window }

// SpreadsFirst reports whether a move must follow a spread, to do what it would on all the buckets of a store that [Waits].
func SpreadsFirst(m *manifest.Manifest, move rebalance.Move, options *rebalance.Options) bool {
	if !Waits(m) || (m.Move != nil && m.Move.Request.Kind != rebalance.Spread) {
		return false
	}
	if move.Kind != rebalance.Relocate || options == nil || (options.Engine == "" && len(options.Locations) == 0) {
		return move.Kind == rebalance.Balance
	}
	unknown := slices.ContainsFunc(move.IDs, func(id int) bool { return id < 0 || id >= m.Shape.Buckets })
	return !unknown && (len(move.IDs) > 0 || len(options.Locations) > 1)
}

// A Spreader is the policy of a store that [Waits], and has no other. It yields to an operator as any [Runner] does.
type Spreader struct {
	runner *Runner
	peek   func() (m *manifest.Manifest, bytes int64)
	lower  chan int64
}

// NewSpreader returns a spreader. peek returns a recent manifest and size of the store, and costs next to nothing.
func NewSpreader(store Store, peek func() (*manifest.Manifest, int64), logger *slog.Logger) *Spreader {
	s := &Spreader{New(rebalance.Policy{MaxBucketBytes: SpreadAt, Rate: spreadRate}, store, logger), peek, make(chan int64, 1)}
	s.runner.choose = func(_ context.Context, state State) (rebalance.Decision, error) {
		if !Waits(state.Manifest) {
			return rebalance.Decision{Reason: "the store has been spread"}, nil
		}
		reason := fmt.Sprintf("the store has outgrown its first bucket, at %d bytes", slices.Max(state.Bytes))
		return rebalance.Decision{Move: rebalance.Move{Kind: rebalance.Spread}, Reason: reason}, nil
	}
	return s
}

// SpreadFrom has the spreader look at once, with another size in place of [SpreadAt]. Tests call it, once.
func (s *Spreader) SpreadFrom(bytes int64) { s.lower <- bytes }

// Run returns once the store has left its window, or ctx is done.
func (s *Spreader) Run(ctx context.Context) {
	ticker := time.NewTicker(spreadInterval)
	defer ticker.Stop()
	for threshold := int64(SpreadAt); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case threshold = <-s.lower:
		}
		m, bytes := s.peek()
		if !Waits(m) {
			return
		}
		if bytes >= threshold || (m.Move != nil && m.Move.Policy != nil) {
			s.runner.look(ctx)
		}
	}
}
