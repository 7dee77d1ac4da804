package boltfile_test

import (
	"math/rand/v2"
	"testing"

	"github.com/ringshard/ringshard/internal/format/boltfile"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/effort"
)

// A shaper fills buckets with entries whose sizes lie around those at which pages are wasted, and counts them.
type shaper struct {
	*rand.Rand
	file                    *boltfile.File
	entries, bytes, parents int64
}

var longestKey [32 << 10]byte

func (s *shaper) size() int {
	near := []int{0, 0, 100, 370, 500, 1020, 1360, 2040, 3070, 4090, 6140, 8190, 12280, 16380, 32000}
	return max(near[s.IntN(len(near))]+s.IntN(65)-32, 0)
}

// fill repeats a short pattern of sizes, since what is wasted once is then wasted throughout.
func (s *shaper) fill(b *boltfile.Bucket, depth int) (nested bool) {
	pattern := make([][2]int, 1+s.IntN(3))
	for i := range pattern {
		pattern[i] = [2]int{1 + s.size(), s.size() * s.IntN(2)}
	}
	count, nesting := s.IntN(1<<s.IntN(12-3*depth)+1), depth < 3 && s.IntN(3) == 0
	for i := range count {
		key, valueSize := longestKey[:pattern[i%len(pattern)][0]], pattern[i%len(pattern)][1]
		s.entries, s.bytes = s.entries+1, s.bytes+int64(len(key))
		if !nesting {
			s.bytes += int64(valueSize)
			_ = b.Put(key, nil, valueSize) // Finish returns any error
			continue
		}
		child := s.file.NewBucket()
		if s.bytes += boltfile.BucketBytes; s.fill(child, depth+1) {
			s.parents++
		}
		_ = b.PutBucket(key, child, 0)
	}
	return nesting && count > 0
}

func TestNoFileExceedsItsBoundOrIsMuchBelowHalfOfIt(t *testing.T) {
	for seed := range effort.Pick[uint64](100, 400, 20_000) {
		s := &shaper{Rand: rand.New(rand.NewPCG(seed, 1)), file: boltfile.Measure()}
		root := s.file.NewBucket()
		s.fill(root, 0)
		size, bound := assert.Must(s.file.Finish(root, 0))(t).Size(), boltfile.Bound(s.entries, s.bytes, s.parents)
		if size > bound || bound > 2*size {
			t.Fatalf("seed %d: a file of %d bytes has the bound %d", seed, size, bound)
		}
	}
}
