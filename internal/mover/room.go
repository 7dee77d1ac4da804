package mover

// A move begins only if it leaves the floor of each disk that it writes to, unless it is itself a
// way out of a full disk. Once it has begun, its steps may use the floor, since finishing is better
// than stopping halfway. A ballast keeps the room for an abort, in case another program fills a disk.

import (
	"context"
	"maps"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/rebalance"
)

// margin is the least that a plan adds to its estimate for each place.
const margin = 8 << 20

// rankOf returns the rank of a move's steps.
func rankOf(move *manifest.Move) headroom.Rank {
	if move.Undone != nil {
		return headroom.Escape
	}
	return headroom.Moving
}

// received returns what each destination gets.
func (s *survey) received() map[int]record.Tally {
	received := map[int]record.Tally{}
	for pair, t := range s.transfers {
		received[pair[1]] = received[pair[1]].Plus(t)
	}
	return received
}

// A delivery is what a move brings to one file system or server.
type delivery struct {
	location string // of one place there
	disk     headroom.Disk
	room     int64
	copies   int64 // the part of room for the copies of large values
}

// deliveries adds up what each file system and server receives. Room that a source
// frees does not count, since an engine keeps it for itself.
func (m *Mover) deliveries(s *survey) (all []delivery) {
	received := s.received()
	for _, serial := range slices.Sorted(maps.Keys(received)) {
		entry := s.manifest.Bucket(serial)
		at := m.set.Config().Places.Resolve(entry.Place)
		disk := headroom.DiskOf(at)
		i := slices.IndexFunc(all, func(d delivery) bool { return d.disk.Name == disk.Name })
		if i < 0 {
			i, all = len(all), append(all, delivery{location: at, disk: disk})
		}
		room, copies := headroom.Filled(backend.TraitsOf(entry.Engine), received[serial].Keys, received[serial].Bytes)
		all[i].room, all[i].copies = all[i].room+room, all[i].copies+copies
	}
	return all
}

// space returns the room that a move takes at each place.
func (m *Mover) space(s *survey) (spaces []rebalance.Space) {
	for _, d := range m.deliveries(s) {
		spaces = append(spaces, rebalance.Space{Location: d.location, Needed: d.room + margin, Free: d.disk.Free})
	}
	return spaces
}

// needs returns the room that a move must find: what it takes, and what it must leave.
func (m *Mover) needs(ctx context.Context, s *survey) []rebalance.Space {
	spaces, freed := []rebalance.Space{}, m.freedDisks(s)
	for _, d := range m.deliveries(s) {
		rank := rankOf(s.manifest.Move)
		if rank == headroom.Moving && !freed[d.disk.Name] {
			rank = headroom.Data
		}
		kept := headroom.Kept(ctx, d.location, d.room, rank)
		spaces = append(spaces, rebalance.Space{Location: d.location, Needed: d.room + max(kept, margin), Free: d.disk.Free})
	}
	return spaces
}

// freedDisks returns the disks from which a move removes a bucket, and so gives room back to.
func (m *Mover) freedDisks(s *survey) map[string]bool {
	freed := map[string]bool{}
	if move := s.manifest.Move; move != nil {
		for _, source := range move.Sources {
			if !slices.Contains(move.To.Buckets, source) {
				freed[headroom.DiskOf(m.set.Config().Places.Resolve(s.manifest.Bucket(source).Place)).Name] = true
			}
		}
	}
	return freed
}

// holdBallast sets room aside for an abort on each disk that a move writes to.
func (m *Mover) holdBallast(ctx context.Context, s *survey) {
	for _, d := range m.deliveries(s) {
		if rankOf(s.manifest.Move) != headroom.Escape {
			m.ballast.Hold(ctx, d.location, d.copies, d.room)
		}
	}
}

// stepSize returns the most bytes for the next step. The sources' disks count too, since deletes can take room.
func stepSize(ctx context.Context, w *buckets.Writer, receivers []int) int {
	view, move := w.View(), w.Manifest().Move
	open := func(serials []int) (found []headroom.Bucket) {
		for _, serial := range serials {
			if view.Buckets[serial] != nil {
				found = append(found, view.Occupant(serial))
			}
		}
		return found
	}
	size := headroom.Batch(ctx, headroom.Escape, min(w.Memory/16, 32<<20), open(move.Sources)...)
	return int(headroom.Batch(ctx, rankOf(move), size, open(receivers)...))
}

// takeRoom books the room for the copies of one step.
func takeRoom(ctx context.Context, w *buckets.Writer, arrivals map[int][]bucket.Change) (release func(), err error) {
	var commits []headroom.Commit
	for _, serial := range slices.Sorted(maps.Keys(arrivals)) {
		commits = append(commits, headroom.Commit{Bucket: w.View().Occupant(serial), Bytes: bucket.SizeOf(arrivals[serial])})
	}
	return headroom.TakeFor(ctx, rankOf(w.Manifest().Move), commits...)
}
