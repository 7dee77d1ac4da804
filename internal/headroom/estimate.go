package headroom

import (
	"context"
	"maps"
	"slices"

	"github.com/ringshard/ringshard/backend"
)

const (
	// bucketCost is the most room that a written byte takes in a bucket, whose pages may be half empty.
	bucketCost = 2
	// cost adds the byte in the journal.
	cost = bucketCost + 1
	// leastBatch is a commit so small that a smaller one would save no room.
	leastBatch = 16 << 10
)

// A Commit is some bytes of records that are about to be written to a bucket.
type Commit struct {
	Bucket
	Bytes int64
}

// TakeFor is [Take] for commits that run at once. It grants the room for all or for none.
// The free room inside the buckets counts if a disk has too little.
func TakeFor(ctx context.Context, rank Rank, commits ...Commit) (release func(), err error) {
	var releases []func()
	releaseAll := func() {
		for _, release := range releases {
			release()
		}
	}
	for _, group := range byDisk(commits, func(c Commit) Bucket { return c.Bucket }) {
		var n int64
		for _, c := range group {
			n += bucketCost * c.Bytes
		}
		if Available(ctx, group[0].Location, n, rank) < n {
			for _, c := range group {
				reusable, _ := c.Open.Room(ctx)
				n -= min(reusable, bucketCost*c.Bytes)
			}
		}
		release, err := Take(ctx, group[0].Location, n, rank)
		if err != nil {
			releaseAll()
			return nil, group[0].Open.Wrap(err)
		}
		releases = append(releases, release)
	}
	return releaseAll, nil
}

// Batch returns how many bytes of records, up to most, to commit to some buckets at once. Batches
// shrink as the room does, so that a job fails only when the room is gone, and so that a commit which
// copies more than it was thought to still fits.
func Batch(ctx context.Context, rank Rank, most int64, buckets ...Bucket) int64 {
	const part = 8
	for _, group := range byDisk(buckets, func(b Bucket) Bucket { return b }) {
		most = min(max(Available(ctx, group[0].Location, part*most, rank)/part, leastBatch), most)
	}
	return most
}

// byDisk groups items by the disk of their bucket, always in the same order of disks.
// It leaves out those that are on none that can be measured.
func byDisk[T any](items []T, bucketOf func(T) Bucket) (groups [][]T) {
	found := map[uint64][]T{}
	for _, item := range items {
		if b := bucketOf(item); b.onDisk() {
			if space, err := spaceAt(b.Location); err == nil {
				found[space.Device] = append(found[space.Device], item)
			}
		}
	}
	for _, device := range slices.Sorted(maps.Keys(found)) {
		groups = append(groups, found[device])
	}
	return groups
}

// Filled returns about how much room some records take once they are appended to a bucket. Copies
// is the part of that for an engine that copies on write, which counts if the values are large.
func Filled(engine backend.Traits, keys, bytes int64) (room, copies int64) {
	const perRecord = 40
	if size := bytes / max(keys, 1); size > 4<<10 {
		copies = min(bytes/2, engine.Copied(size))
	}
	return (bytes+perRecord*keys)*5/4 + copies, copies
}

// OpsPerCommit returns how many scattered changes fit some room, in a bucket whose records have an average size.
func OpsPerCommit(engine backend.Traits, average, room int64) int64 {
	// An engine that copies nothing may still hold a record in its log, in a table, and in that table's successor.
	const writes = 3
	least, roomPerKey := int64(8), int64(12<<10)
	if large := max(engine.Copied(average), writes*average); large > roomPerKey {
		least, roomPerKey = 1, large
	}
	return max(room/roomPerKey, least)
}
