package read

// A long scan of a store on several disks reads each piece from all of them at once. Every bucket
// copies its share of the piece aside, and checks it. The piece then ends where the first of them
// stopped, and they are merged up to there. What lies beyond is read again for the next piece.
//
// That wastes little if the keys alternate between the buckets. If they do not, as when a label
// or a value is larger than a share, the scan reads one bucket at a time, and tries again later.

import (
	"bytes"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets/bucket"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/heaps"
	"github.com/ringshard/ringshard/internal/platform/scanhint"
)

const (
	// shortPieces is how many pieces a scan reads before it counts as long. Until then it starts no goroutine.
	shortPieces = 2
	// piecePerLane bounds how long a piece keeps an engine's transaction, or the routing, from changing.
	piecePerLane = 1 << 20
)

// LargestPiece returns about how many bytes a piece of a long scan holds.
func (r *Reader) LargestPiece() int {
	return int(min(r.Memory/64, piecePerLane*int64(max(r.Buckets.View().Lanes, 1))))
}

// A fetcher is what one long scan keeps between its pieces.
type fetcher struct {
	shares map[int]*share // by serial number
	pause  int            // how many pieces to read one bucket at a time before the next try
	paused int            // the length of the last pause, which doubles with each try that fails
}

// A share is one bucket's part of a piece.
type share struct {
	bucket  *bucket.Bucket
	memory  []byte
	records []backend.Op
	merged  int    // how many of the records the piece has taken
	unread  []byte // the key at which it stopped, or nil if it has all of the range
	damaged bool
}

func (s *share) next() backend.Op { return s.records[s.merged] }

// fetch copies records until they weigh about size, and at most twice that. In between it stops
// at the end of a label, since the piece could not get past the rest of that.
func (s *share) fetch(w *bucketWalk, serial int, keys backend.Range, size int) error {
	*s = share{bucket: w.view.Buckets[serial], memory: slices.Grow(s.memory[:0], 2*size), records: s.records[:0]}
	belongs, ordered := w.view.Routing.In(serial), w.view.Routing.Keyspace.Ordered
	weight := 0
	return s.bucket.Scan(scanhint.With(w.ctx, size), keys, func(key, stored []byte) bool {
		if s.damaged = !record.KeyIntact(key, stored); s.damaged {
			return false
		}
		if !belongs(key) {
			return true
		}
		full := weight >= size && (ordered || record.Label(key) != record.Label(s.records[len(s.records)-1].Key))
		if weight += len(key) + len(stored) + itemOverhead; full || weight > 2*size {
			s.unread = bytes.Clone(key)
			return false
		}
		s.records = append(s.records, backend.Op{Key: s.keep(key), Value: s.keep(stored)})
		return true
	})
}

func (s *share) keep(p []byte) []byte {
	s.memory = append(s.memory, p...)
	return s.memory[len(s.memory)-len(p):]
}

// addAtOnce merges in all buckets as one run, which it reads in all lanes at once. If it reports
// false, it has changed nothing. It leaves damage to be judged by those who read one bucket at a time.
func (w *bucketWalk) addAtOnce() (done bool, err error) {
	p, f, serials := w.piece, &w.piece.fetcher, w.view.Serials
	if f.pause > 0 {
		f.pause--
		return false, nil
	}
	shares := f.sharesOf(serials)
	keys, size := w.unread(), max(p.budget/len(serials), 1)
	if err := w.view.Each(serials, true, func(serial int) error { return f.shares[serial].fetch(w, serial, keys, size) }); err != nil {
		return true, err
	}

	var end []byte
	damaged := false
	for _, s := range shares {
		if damaged = damaged || s.damaged; s.unread != nil && (end == nil || p.order(s.unread, end) < 0) {
			end = s.unread
		}
	}
	fetched, kept, weight := 0, 0, 0
	for _, s := range shares {
		if fetched += len(s.records); end != nil {
			n, _ := slices.BinarySearchFunc(s.records, end, func(r backend.Op, end []byte) int { return p.order(r.Key, end) })
			s.records = s.records[:n]
		}
		kept, weight = kept+len(s.records), weight+len(s.memory)+itemOverhead*len(s.records)
	}
	stuck := damaged || (end != nil && kept == 0)
	if f.rate(stuck || 3*kept < fetched || (end != nil && kept < len(shares))); stuck {
		return false, nil
	}
	if end != nil {
		p.Range = record.Before(p.Range, end)
	}
	p.budget += weight // all that has been read is to fit
	w.mergeShares(shares)
	return true, w.damage
}

// sharesOf returns a share for each of some buckets.
func (f *fetcher) sharesOf(serials []int) (shares []*share) {
	known := f.shares
	f.shares = make(map[int]*share, len(serials))
	for _, serial := range serials {
		if f.shares[serial] = known[serial]; known[serial] == nil {
			f.shares[serial] = &share{}
		}
		shares = append(shares, f.shares[serial])
	}
	return shares
}

// rate notes whether a try was mostly in vain.
func (f *fetcher) rate(inVain bool) {
	longestPause := max(64, 4*len(f.shares)) // a try seeks in every bucket
	if !inVain {
		f.paused = 0
		return
	}
	f.paused = min(max(2*f.paused, 1), longestPause)
	f.pause = f.paused
}

func (w *bucketWalk) mergeShares(shares []*share) {
	w.piece.begin(w.piece.budget, false)
	defer w.piece.end()
	order := func(a, b *share) int { return w.piece.order(a.next().Key, b.next().Key) }
	heap := slices.DeleteFunc(shares, func(s *share) bool { return len(s.records) == 0 })
	slices.SortFunc(heap, order) // a sorted slice is a heap
	for ; len(heap) > 0; heaps.SiftDown(heap, order) {
		s := heap[0]
		if w.bucket = s.bucket; !w.take(s.next().Key, s.next().Value) {
			return
		}
		if s.merged++; s.merged == len(s.records) {
			heap[0], heap = heap[len(heap)-1], heap[:len(heap)-1]
		}
	}
}
