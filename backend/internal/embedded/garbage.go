package embedded

import (
	"math/rand/v2"

	"github.com/ringshard/ringshard/internal/platform/disk"
)

// A log-structured engine compacts as new data pushes on old. A delete, or a pointer
// to a large value, hardly pushes, so the room that it frees can stay taken for good.
// The engines therefore estimate that room, and compact once it is worth the work.

// MinGarbage is the least room that is ever worth a compaction.
const MinGarbage = 1 << 20

// EstimateFreed estimates the sum of freed over items from a few of them.
func EstimateFreed[T any](items []T, freed func(T) int64) (sum int64) {
	const samples = 8
	stride := max(1, len(items)/samples)
	for i := rand.IntN(stride); i < len(items); i += stride {
		sum += max(0, freed(items[i])) * int64(stride)
	}
	return sum
}

// WorthReclaiming reports whether garbage is so large a part of the bytes in use that
// rewriting them all costs no more than a few times the writes that made it. On a disk
// that is down to twice the engine's reserve, room is worth more work.
func WorthReclaiming(dir string, reserve, garbage, used int64) bool {
	return garbage >= max(4*MinGarbage, used/3) || garbage >= max(MinGarbage, used/32) && disk.Need(dir, 2*reserve) != nil
}
