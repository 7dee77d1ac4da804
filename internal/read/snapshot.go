package read

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
)

// This file is snapshots. One is a sequence number and a time, so taking it costs the
// same in any store. It reads the pending tables at that number, and then the buckets.
//
// A checkpoint can replace in the buckets what a snapshot has to see, and then drops the
// table. So for each key that it writes, it first works out which open snapshots are from
// before that write, and keeps the value that they see as a before-image (images.go). An
// image is stored before the commit and looked for after the bucket is read, so either the
// bucket still had the old value, or the image is there.
//
// Moves change no value, so they need not know of snapshots. No engine's transaction is held
// open and no table is pinned, so neither writers nor moves ever wait for a snapshot.

// ErrSnapshotClosed is what a closed snapshot's reads return.
var ErrSnapshotClosed = fmt.Errorf("%w: the snapshot is over; take a new one", backend.ErrClosed)

var errCrowdedOut = fmt.Errorf("the snapshot has ended, since writes need the room of its old values: %w", backend.ErrNoSpace)

// Snapshots keeps the open snapshots of one store. It is safe for concurrent use.
type Snapshots struct {
	reader *Reader
	images *images

	mu             sync.Mutex
	oldest, newest *Snapshot
	count          int
	closed         bool
}

// A Snapshot is a store at one instant. It is safe for concurrent use.
type Snapshot struct {
	Source
	all          *Snapshots
	older, newer *Snapshot // guarded by all.mu
	ended        atomic.Pointer[error]
	gaps         snapshotGaps
	ceiling      record.Tally
}

// NewSnapshots returns an empty set. Before-images that outgrow their share of the
// memory budget go to a temporary file in the first of some folders that takes one.
func NewSnapshots(reader *Reader, folders ...string) *Snapshots {
	all := &Snapshots{reader: reader}
	all.images = newImages(reader.Memory/16, folders, func() { all.End(all.images.spilledBelow(), errCrowdedOut) })
	return all
}

// Take returns a snapshot of all that is published, which must be closed.
func (all *Snapshots) Take() (*Snapshot, error) {
	s := &Snapshot{all: all}
	s.Source = Source{Reader: all.reader, Time: all.reader.Now().UnixNano(), snapshot: s}
	// The number is read under the lock. So a checkpoint that does not find the
	// snapshot in the list had frozen its table before, and writes nothing newer.
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.closed {
		return nil, backend.ErrClosed
	}
	s.Seq, s.older = all.published(), all.newest
	s.ceiling = all.reader.Ceiling()
	if all.newest == nil {
		all.oldest = s
	} else {
		all.newest.newer = s
	}
	all.newest = s
	all.count++
	return s, nil
}

func (all *Snapshots) published() uint64 {
	return all.reader.Tables().Active.View(pending.Published).Seq
}

// Err returns why the snapshot can no longer be read, or nil.
func (s *Snapshot) Err() error {
	if err := s.ended.Load(); err != nil {
		return *err
	}
	return nil
}

// Close ends the snapshot, and frees what only it needed. A second call does nothing.
func (s *Snapshot) Close() {
	s.all.mu.Lock()
	s.end(&ErrSnapshotClosed)
	s.all.unlockAndFree()
}

// end takes a snapshot out of the list. The caller holds the lock.
func (s *Snapshot) end(cause *error) {
	if !s.ended.CompareAndSwap(nil, cause) {
		return
	}
	if s.older == nil {
		s.all.oldest = s.newer
	} else {
		s.older.newer = s.newer
	}
	if s.newer == nil {
		s.all.newest = s.older
	} else {
		s.newer.older = s.older
	}
	s.older, s.newer = nil, nil
	s.all.count--
}

// unlockAndFree releases the lock, and drops the images that no open or later snapshot can see.
func (all *Snapshots) unlockAndFree() {
	needed := all.published()
	if all.oldest != nil {
		needed = all.oldest.Seq
	}
	all.images.floor.Store(needed)
	all.mu.Unlock()
	all.images.dropBelow(needed)
}

// End ends the snapshots from before a sequence number. Their reads return cause.
func (all *Snapshots) End(before uint64, cause error) {
	all.mu.Lock()
	for all.oldest != nil && all.oldest.Seq < before {
		all.oldest.end(&cause)
	}
	all.unlockAndFree()
}

// Close ends all snapshots, and refuses new ones.
func (all *Snapshots) Close() {
	all.mu.Lock()
	all.closed = true
	all.mu.Unlock()
	all.End(pending.Latest, backend.ErrClosed)
}

// Open returns how many snapshots are open, and the age of the oldest.
func (all *Snapshots) Open() (count int, oldest time.Duration) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.oldest != nil {
		oldest = max(all.reader.Now().Sub(time.Unix(0, all.oldest.Time)), 0)
	}
	return all.count, oldest
}

// IfNone runs fn, which must be short, if no snapshot is open. None can be taken meanwhile,
// so fn may change the buckets without the journal.
func (all *Snapshots) IfNone(fn func()) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.count == 0 {
		fn()
		all.reader.ForgetGaps()
	}
}

// before returns the distinct sequence numbers of the open snapshots below one, ascending.
func (all *Snapshots) before(seq uint64) (open []uint64) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for s := all.oldest; s != nil && s.Seq < seq; s = s.newer {
		if len(open) == 0 || open[len(open)-1] != s.Seq {
			open = append(open, s.Seq)
		}
	}
	return open
}

// Preserve runs the checkpoint of a frozen table, and keeps what it replaces for the open
// snapshots. The checkpoint passes each key that it writes, and the bucket's value or nil, to
// replaced before it commits; replaced is nil if no snapshot needs that. If the images cannot
// be kept, the snapshots end, and the checkpoint goes on.
func (all *Snapshots) Preserve(frozen *pending.Table, checkpoint func(replaced func(key, old []byte)) error) error {
	last := frozen.View(pending.Latest)
	fail := func(err error) {
		if err != nil {
			all.End(last.Seq, fmt.Errorf("the snapshot has ended, since its old values could not be kept: %w", err))
		}
	}
	open := all.before(last.Seq)
	if len(open) == 0 {
		return checkpoint(nil)
	}
	fail(all.images.prune(open))
	defer func() { // for any that were closed while their images were made
		all.mu.Lock()
		all.unlockAndFree()
	}()

	// A snapshot also sees the images of all newer ones. So of those from before the
	// table, only the newest needs its own.
	for len(open) > 1 && open[1] <= frozen.Base() {
		open = open[1:]
	}
	views := make([]pending.View, 0, len(open)+1)
	for _, seq := range open {
		views = append(views, frozen.View(seq))
	}
	views = append(views, last)
	return checkpoint(func(key, old []byte) {
		var space [2]image
		fresh := space[:0]
		pending.Overwritten(views, key, func(i int, value []byte, seq uint64) {
			if seq == 0 { // the table has nothing on the key from before the snapshot
				value = old
			}
			fresh = append(fresh, image{open[i], value})
		})
		slices.Reverse(fresh)
		fail(all.images.add(key, fresh))
	})
}

// override returns the before-image of a key if there is one, and else what the bucket gave.
func (s *Snapshot) override(key, stored []byte, err error) ([]byte, error) {
	image, found, failure := s.all.images.get(s.Seq, key)
	if !found && failure == nil {
		return stored, err
	}
	return image, cmp.Or(failure, checkImage(key, image))
}

// overridePiece lays the before-images over a piece.
func (s *Snapshot) overridePiece(p *piece) error {
	if !s.all.images.serve(s.Seq) {
		return nil
	}
	var damaged [][]byte
	err := s.all.images.eachPart(s.Seq, func(scan imageScan) error {
		p.begin(p.budget, true)
		defer p.end()
		return scan(s.Seq, p.Range, func(key, stored []byte, found bool) bool {
			if !found {
				return p.passOver(key)
			}
			if wanted, more := p.reach(key); !wanted {
				return more
			}
			if p.leaves(key, stored) {
				return false
			}
			// The file may have a sound image of a key whose image in memory is not.
			damaged = slices.DeleteFunc(damaged, func(other []byte) bool { return bytes.Equal(other, key) })
			if checkImage(key, stored) != nil {
				damaged, stored = append(damaged, bytes.Clone(key)), nil
			}
			return p.add(key, stored, origin{})
		})
	})
	if i := slices.IndexFunc(damaged, p.Contains); err == nil && i >= 0 {
		return checkImage(damaged[i], []byte{})
	}
	return err
}

func checkImage(key, image []byte) error {
	if image == nil || record.Intact(key, image) {
		return nil
	}
	return fmt.Errorf("%w: %s, as it was when the snapshot was taken, fails its checksum", backend.ErrCorrupt, record.Describe(key))
}

// snapshotGaps are ranges of stored keys in which one snapshot has no record, whatever has been
// written there since. It is safe for concurrent use.
type snapshotGaps struct {
	known atomic.Bool
	mu    sync.Mutex
	gaps  pending.Gaps
}

func (g *snapshotGaps) skip(r backend.Range) backend.Range {
	if !g.known.Load() {
		return r
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.gaps.Skip(r, 1)
}

func (g *snapshotGaps) note(r backend.Range) {
	const budget = 1 << 20
	g.mu.Lock()
	defer g.mu.Unlock()
	g.gaps.Note(r, 1, 1, budget)
	g.known.Store(true)
}
