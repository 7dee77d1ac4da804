package write

import (
	"errors"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/pending"
)

// ErrConflict refuses a transaction that has read what another write has since changed.
var ErrConflict = errors.New("the transaction met a concurrent write, and will run again")

// A ReadSet is what one transaction has read. The zero value is empty.
type ReadSet struct {
	// Size is the memory that it takes, and After the last group, not yet durable
	// then, that it took a value from.
	Size  int64
	After *Group

	// Guarded by Pipeline.mu.
	keys  []string
	stale bool // a key that it read has been written since
}

// Watch adds a key to a read set. If a write to it is queued but not yet visible,
// it returns that stored value too.
func (p *Pipeline) Watch(r *ReadSet, key []byte) (value []byte, queued bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.readers.watch(r, key) {
		r.Size += pending.Size(backend.Op{Key: key})
	}
	value, from := p.queued(key)
	if from != nil && (r.After == nil || from.number > r.After.number) {
		r.After = from
	}
	return value, from != nil
}

// Stale reports whether something in a read set has been written since it was read.
func (p *Pipeline) Stale(r *ReadSet) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return r.stale
}

// Prioritize makes writes to what is in r wait until Forget, so that r cannot go
// stale. The caller lets only one read set have priority at a time.
func (p *Pipeline) Prioritize(r *ReadSet) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.readers.priority, p.readers.released = r, newSignal()
}

// Forget stops watching what is in a read set.
func (p *Pipeline) Forget(r *ReadSet) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.readers.forget(r)
}

// readers knows which running transactions have read which keys. The order in
// which writes are queued is the serial order: a transaction that is not stale
// has read exactly what it would read if it ran, all at once, now. It is guarded
// by Pipeline.mu.
type readers struct {
	byKey    map[string][]*ReadSet
	priority *ReadSet
	released *signal // fires when the transaction with priority ends
}

// watch notes a read, and reports whether it is the transaction's first of that key.
func (r *readers) watch(tx *ReadSet, key []byte) bool {
	if slices.Contains(r.byKey[string(key)], tx) {
		return false
	}
	if r.byKey == nil {
		r.byKey = map[string][]*ReadSet{}
	}
	k := string(key)
	r.byKey[k], tx.keys = append(r.byKey[k], tx), append(tx.keys, k)
	return true
}

func (r *readers) forget(tx *ReadSet) {
	for _, key := range tx.keys {
		if r.byKey[key] = slices.DeleteFunc(r.byKey[key], func(t *ReadSet) bool { return t == tx }); len(r.byKey[key]) == 0 {
			delete(r.byKey, key)
		}
	}
	if r.priority == tx {
		r.priority = nil
		r.released.fire(nil)
	}
}

// guarded returns what to wait for if ops would make the transaction with priority stale.
func (r *readers) guarded(ops []backend.Op, by *ReadSet) *signal {
	if r.priority != nil && r.priority != by {
		for _, op := range ops {
			if slices.Contains(r.byKey[string(op.Key)], r.priority) {
				return r.released
			}
		}
	}
	return nil
}

func (r *readers) invalidate(ops []backend.Op, by *ReadSet) {
	if len(r.byKey) == 0 {
		return
	}
	for _, op := range ops {
		for _, tx := range r.byKey[string(op.Key)] {
			tx.stale = tx.stale || tx != by
		}
	}
}

func (r *readers) invalidateAll() {
	for _, txs := range r.byKey {
		for _, tx := range txs {
			tx.stale = true
		}
	}
}

// queued returns the latest stored value of a key that is queued but not yet
// visible, and its group, or a nil group.
func (p *Pipeline) queued(key []byte) ([]byte, *Group) {
	if p.config.Relaxed {
		return nil, nil
	}
	for _, g := range []*Group{p.open, p.syncing} {
		if g == nil {
			continue
		}
		if g.latest == nil {
			g.latest = map[string]int{}
		}
		for ; g.indexed < len(g.ops); g.indexed++ {
			g.latest[string(g.ops[g.indexed].Key)] = g.indexed
		}
		if i, found := g.latest[string(key)]; found {
			return g.ops[i].Value, g
		}
	}
	return nil, nil
}
