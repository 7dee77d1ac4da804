package read

import (
	"bytes"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tidwall/btree"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
)

// An image is the stored value that a key had for the snapshots up to a sequence number, or nil if
// it had none. A key's images ascend by their numbers, and a snapshot sees the first that is not
// below its own. So a lookup costs the same however many other snapshots are open.
type image struct {
	seq    uint64
	stored []byte
}

// seenAt returns the index of the image that a snapshot sees, which is len(list) if there is none.
func seenAt[T any](list []T, seqOf func(T) uint64, seq uint64) int {
	i, _ := slices.BinarySearchFunc(list, seq, func(element T, seq uint64) int {
		if seqOf(element) < seq {
			return -1
		}
		return 1
	})
	return i
}

func (i image) number() uint64 { return i.seq }

// withoutUnseen removes from a key's images those that none of the open snapshots, ascending, sees.
func withoutUnseen[T any](list []T, seqOf func(T) uint64, open []uint64, removed func(T)) []T {
	return slices.DeleteFunc(list, func(element T) bool {
		served := seenAt(open, func(seq uint64) uint64 { return seq }, seqOf(element)+1)
		if open = open[served:]; served == 0 {
			removed(element)
		}
		return served == 0
	})
}

// images holds the before-images within a budget of memory, and the older ones in a file.
// Only a checkpoint adds to it.
type images struct {
	budget int64
	// floor is a sequence number below which no snapshot is open, or will be.
	floor atomic.Uint64

	mu               sync.RWMutex
	memory           btree.Map[string, []image]
	file             spillFile
	inMemory, inFile extent
}

// An extent describes the images in memory, or those in the file.
type extent struct {
	// above is one more than the newest one's number, or 0. It lets short snapshots, which
	// have no images, pass the lock by.
	above        atomic.Uint64
	size, pruned int64 // now, and after the last pruning
}

func (e *extent) serves(seq uint64) bool { return seq < e.above.Load() }

func (e *extent) deadBelow(seq uint64) bool { return e.above.Load() != 0 && !e.serves(seq) }

func (e *extent) clear() {
	e.above.Store(0)
	e.size, e.pruned = 0, 0
}

func newImages(budget int64, folders []string, recalled func()) *images {
	return &images{budget: budget, file: spillFile{folders: folders, recalled: recalled}}
}

func imageSize(key string, stored []byte) int64 {
	return int64(len(key)) + pending.Size(backend.Op{Value: stored})
}

// serve reports whether a snapshot may have images. A spill raises the file's bound before it clears that of the memory.
func (m *images) serve(seq uint64) bool { return m.inMemory.serves(seq) || m.inFile.serves(seq) }

// get returns a copy of the image of a key that a snapshot sees.
func (m *images) get(seq uint64, key []byte) (stored []byte, found bool, err error) {
	if !m.serve(seq) {
		return nil, false, nil
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	if m.inFile.serves(seq) {
		if stored, found, err = m.file.get(seq, key); found || err != nil {
			return stored, found, err
		}
	}
	list, _ := m.memory.Get(string(key))
	if i := seenAt(list, image.number, seq); i < len(list) {
		return bytes.Clone(list[i].stored), true, nil
	}
	return nil, false, nil
}

// An imageScan visits the keys in a range that have images, and the one that a snapshot sees if
// it finds any. The bytes are valid only during the call.
type imageScan func(seq uint64, r backend.Range, visit func(key, stored []byte, found bool) bool) error

// eachPart passes on the parts that may have images for a snapshot. The second overrides the first.
func (m *images) eachPart(seq uint64, use func(imageScan) error) (err error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if m.inMemory.serves(seq) {
		err = use(m.scanMemory)
	}
	if err == nil && m.inFile.serves(seq) {
		err = use(m.file.scan)
	}
	return err
}

func (m *images) scanMemory(seq uint64, r backend.Range, visit func(key, stored []byte, found bool) bool) error {
	var key []byte
	each := func(text string, list []image) bool {
		if key = append(key[:0], text...); !r.Contains(key) {
			return r.Reverse && text == string(r.End)
		}
		if i := seenAt(list, image.number, seq); i < len(list) {
			return visit(key, list[i].stored, true)
		}
		return visit(key, nil, false)
	}
	if r.Reverse {
		m.memory.Descend(string(r.End), each)
	} else {
		m.memory.Ascend(string(r.Start), each)
	}
	return nil
}

// add keeps copies of some ascending images of a key, which readers see all at once. A snapshot keeps
// the first that it gets: a checkpoint that is tried again reads its own write as the old value.
func (m *images) add(key []byte, fresh []image) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	text := string(key)
	list, _ := m.memory.Get(text)
	had := len(list)
	for _, i := range fresh {
		if i.seq >= m.floor.Load() && (len(list) == 0 || i.seq > list[len(list)-1].seq) {
			list = append(list, image{i.seq, bytes.Clone(i.stored)})
			m.inMemory.size += imageSize(text, i.stored)
			m.inMemory.above.Store(max(m.inMemory.above.Load(), i.seq+1))
		}
	}
	if len(list) > had {
		m.memory.Set(text, list)
	}
	if m.inMemory.size <= m.budget {
		return nil
	}
	return m.spill()
}

// spill moves what is in memory to the file. After a failure the snapshots must end.
func (m *images) spill() error {
	err := m.file.add(&m.memory, m.inMemory.size)
	if err != nil && m.inFile.size == 0 {
		m.file.close()
	}
	if err != nil {
		return err
	}
	m.inFile.size += m.inMemory.size
	m.inFile.above.Store(max(m.inFile.above.Load(), m.inMemory.above.Load()))
	m.memory.Clear()
	m.inMemory.clear()
	return nil
}

// prune drops the images that only closed snapshots saw, from each part that has grown by half since it
// was last pruned. The open ones ascend. Readers get their turn after each few keys.
func (m *images) prune(open []uint64) error {
	err := m.pruneIn(&m.inMemory, open, m.pruneMemory)
	if err == nil {
		err = m.pruneIn(&m.inFile, open, m.file.prune)
	}
	if errors.Is(err, backend.ErrNoSpace) { // the images are as they were
		return nil
	}
	return err
}

// A pruneStep prunes some keys from one on. It returns the next key, or nil at the end, and the size that it has freed.
type pruneStep func(from []byte, open []uint64) (next []byte, freed int64, err error)

func (m *images) pruneIn(part *extent, open []uint64, step pruneStep) (err error) {
	for from, first := record.Key(0, nil), true; from != nil && err == nil; first = false {
		m.mu.Lock()
		if part.size == 0 || (first && part.size < part.pruned+part.pruned/2) {
			m.mu.Unlock()
			break
		}
		var freed int64
		from, freed, err = step(from, open)
		part.size = max(part.size-freed, 1)
		part.pruned = part.size
		m.mu.Unlock()
	}
	return err
}

// keysPerStep bounds the time for which images are locked, and the pages that a commit of the file holds in memory.
const keysPerStep = 1024

func (m *images) pruneMemory(from []byte, open []uint64) (next []byte, freed int64, _ error) {
	changed, count := map[string][]image{}, 0
	m.memory.Ascend(string(from), func(key string, list []image) bool {
		if count++; count > keysPerStep {
			next = []byte(key)
			return false
		}
		if left := withoutUnseen(list, image.number, open, func(i image) { freed += imageSize(key, i.stored) }); len(left) < len(list) {
			changed[key] = left
		}
		return true
	})
	for key, list := range changed {
		if len(list) == 0 {
			m.memory.Delete(key)
		} else {
			m.memory.Set(key, list)
		}
	}
	return next, freed, nil
}

// spilledBelow returns a sequence number above those of the snapshots that need the file.
func (m *images) spilledBelow() uint64 { return m.inFile.above.Load() }

// dropBelow drops each part that has only images from before a sequence number.
func (m *images) dropBelow(seq uint64) {
	if !m.inMemory.deadBelow(seq) && !m.inFile.deadBelow(seq) {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.inMemory.deadBelow(seq) {
		m.memory.Clear()
		m.inMemory.clear()
	}
	if m.inFile.deadBelow(seq) {
		m.file.close()
		m.inFile.clear()
	}
}
