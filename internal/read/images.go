package read

import (
	"bytes"
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/tidwall/btree"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/pending"
)

// A layer holds before-images for the snapshots at one sequence number: the stored
// value that a key had then, or nil if it had none. A key is there if it was written after
// that number, and before that of the next newer snapshot. So a snapshot sees its own layer
// and all newer ones, and the oldest image of a key wins.
type layer struct {
	seq     uint64
	id      uint64 // names its part of the spill file
	memory  btree.Map[string, []byte]
	size    int64
	spilled bool // it has a part in the file, which is older than what is in memory
	dropped bool
}

// images holds the layers within a budget of memory. Only a checkpoint adds to it.
type images struct {
	budget int64
	// These are one more than the oldest and the newest layer's number, or 0. They let
	// short snapshots, which have no images, pass the lock by.
	oldest, above atomic.Uint64

	mu     sync.RWMutex
	layers []*layer // ascending
	size   int64
	ids    uint64
	file   spillFile
}

func newImages(budget int64, folders []string, recalled func()) *images {
	return &images{budget: budget, file: spillFile{folders: folders, recalled: recalled}}
}

// A scanFunc visits the images in a range of stored keys. The bytes are valid only during the call.
type scanFunc func(r backend.Range, visit func(key, image []byte) bool) error

func (l *layer) scanMemory(r backend.Range, visit func(key, image []byte) bool) error {
	each := func(text string, image []byte) bool {
		if key := []byte(text); r.Contains(key) {
			return visit(key, image)
		}
		return r.Reverse && text == string(r.End)
	}
	if r.Reverse {
		l.memory.Descend(string(r.End), each)
	} else {
		l.memory.Ascend(string(r.Start), each)
	}
	return nil
}

// from returns the layers that a snapshot sees. The caller holds the lock.
func (m *images) from(seq uint64) []*layer {
	i, _ := slices.BinarySearchFunc(m.layers, seq, func(l *layer, seq uint64) int { return cmp.Compare(l.seq, seq) })
	return m.layers[i:]
}

// get returns a copy of the image of a key that a snapshot sees.
func (m *images) get(seq uint64, key []byte) (image []byte, found bool, err error) {
	if seq >= m.above.Load() {
		return nil, false, nil
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, l := range m.from(seq) {
		if l.spilled {
			if image, found, err = m.file.get(l.id, key); found || err != nil {
				return image, found, err
			}
		}
		if image, found = l.memory.Get(string(key)); found {
			return bytes.Clone(image), true, nil
		}
	}
	return nil, false, nil
}

// eachPart passes on the sorted parts that a snapshot sees. Each overrides those before it.
func (m *images) eachPart(seq uint64, use func(scanFunc) error) (err error) {
	if seq >= m.above.Load() {
		return nil
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, l := range slices.Backward(m.from(seq)) {
		if err == nil && l.size > 0 {
			err = use(l.scanMemory)
		}
		if err == nil && l.spilled {
			err = use(m.file.part(l.id))
		}
	}
	return err
}

// layersFor returns the layer of each of some ascending sequence numbers, making any that is missing.
func (m *images) layersFor(seqs []uint64) (layers []*layer) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, seq := range seqs {
		newer := m.from(seq)
		i := len(m.layers) - len(newer)
		if len(newer) == 0 || newer[0].seq != seq {
			m.ids++
			m.layers = slices.Insert(m.layers, i, &layer{seq: seq, id: m.ids})
		}
		layers = append(layers, m.layers[i])
	}
	m.noteBounds()
	return layers
}

// change lets add keep some images, which readers see all at once. The first image of a key
// in a layer stays: a checkpoint that is tried again reads its own write as the old value.
func (m *images) change(add func(keep func(l *layer, key, image []byte))) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	add(m.keep)
	if m.size <= m.budget {
		return nil
	}
	for _, l := range m.layers {
		if err := m.spill(l); err != nil {
			return err
		}
	}
	return nil
}

// spill moves what a layer has in memory to the file.
func (m *images) spill(l *layer) error {
	if l.size == 0 {
		return nil
	}
	if err := m.file.add(l.id, l.size, l.scanMemory); err != nil {
		return err
	}
	m.size, l.size, l.memory, l.spilled = m.size-l.size, 0, btree.Map[string, []byte]{}, true
	return nil
}

func (m *images) keep(l *layer, key, image []byte) {
	if _, again := l.memory.Get(string(key)); !again && !l.dropped {
		size := pending.Size(backend.Op{Key: key, Value: image})
		l.memory.Set(string(key), bytes.Clone(image))
		l.size, m.size = l.size+size, m.size+size
	}
}

// regroup leaves only the layers of the open snapshots, whose numbers ascend. The layer of a
// closed one is folded into that of the next older, which keeps one image of a key for each.
func (m *images) regroup(open []uint64) error {
	m.mu.RLock()
	layers := slices.Clone(m.layers)
	m.mu.RUnlock()
	for _, l := range layers {
		i, isOpen := slices.BinarySearch(open, l.seq)
		if isOpen {
			continue
		}
		if i > 0 {
			if err := m.fold(l, m.layersFor(open[i-1 : i])[0]); err != nil {
				return err
			}
		}
		m.drop(func(other *layer) bool { return other == l })
	}
	return nil
}

// fold copies a layer into an older one, a little at a time.
func (m *images) fold(from, into *layer) error {
	for rest, more := (backend.Range{}), true; more; {
		var failed error
		err := m.change(func(keep func(*layer, []byte, []byte)) {
			if more = false; from.dropped {
				return
			}
			part, room := scanFunc(from.scanMemory), int64(256<<10)
			if from.spilled { // then all of it is read from the file
				if failed, part = m.spill(from), m.file.part(from.id); failed != nil {
					return
				}
			}
			failed = part(rest, func(key, image []byte) bool {
				keep(into, key, image)
				if room -= pending.Size(backend.Op{Key: key, Value: image}); room < 0 {
					rest, more = rest.After(key), true
				}
				return !more
			})
		})
		if err = cmp.Or(failed, err); err != nil {
			return err
		}
	}
	return nil
}

// spilledBelow returns a sequence number above those of the snapshots that need the file.
func (m *images) spilledBelow() (seq uint64) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	for _, l := range m.layers {
		if l.spilled {
			seq = l.seq + 1
		}
	}
	return seq
}

// dropBelow drops the layers from before a sequence number.
func (m *images) dropBelow(seq uint64) {
	if oldest := m.oldest.Load(); oldest != 0 && oldest <= seq {
		m.drop(func(l *layer) bool { return l.seq < seq })
	}
}

func (m *images) drop(unneeded func(*layer) bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.layers = slices.DeleteFunc(m.layers, func(l *layer) bool {
		if l.dropped = unneeded(l); l.dropped {
			if l.spilled {
				m.file.forget(l.id)
			}
			m.size, l.size, l.memory = m.size-l.size, 0, btree.Map[string, []byte]{}
		}
		return l.dropped
	})
	if !slices.ContainsFunc(m.layers, func(l *layer) bool { return l.spilled }) {
		m.file.close()
	}
	m.noteBounds()
}

func (m *images) noteBounds() {
	var oldest, above uint64
	if n := len(m.layers); n > 0 {
		oldest, above = m.layers[0].seq+1, m.layers[n-1].seq+1
	}
	m.oldest.Store(oldest)
	m.above.Store(above)
}
