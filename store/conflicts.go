package store

import (
	"slices"

	"github.com/ringshard/ringshard/backend"
)

// readers knows which running transactions have read which keys. The order in
// which writes are queued is the serial order: a transaction that is not stale
// has read exactly what it would read if it ran, all at once, now. It is guarded
// by core.mu.
type readers struct {
	byKey    map[string][]*Tx
	favoured *Tx
	released *signal // fires when the favoured transaction ends
}

// watch notes a read, and reports whether it is the transaction's first of that key.
func (r *readers) watch(tx *Tx, key []byte) bool {
	if slices.Contains(r.byKey[string(key)], tx) {
		return false
	}
	if r.byKey == nil {
		r.byKey = map[string][]*Tx{}
	}
	k := string(key)
	r.byKey[k], tx.read = append(r.byKey[k], tx), append(tx.read, k)
	return true
}

func (r *readers) favour(tx *Tx) { r.favoured, r.released = tx, newSignal() }

func (r *readers) forget(tx *Tx) {
	for _, key := range tx.read {
		if r.byKey[key] = slices.DeleteFunc(r.byKey[key], func(t *Tx) bool { return t == tx }); len(r.byKey[key]) == 0 {
			delete(r.byKey, key)
		}
	}
	if r.favoured == tx {
		r.favoured = nil
		r.released.fire(nil)
	}
}

// guarded returns what to wait for if ops would make the favoured transaction stale.
func (r *readers) guarded(ops []backend.Op, by *Tx) *signal {
	if r.favoured != nil && r.favoured != by {
		for _, op := range ops {
			if slices.Contains(r.byKey[string(op.Key)], r.favoured) {
				return r.released
			}
		}
	}
	return nil
}

func (r *readers) invalidate(ops []backend.Op, by *Tx) {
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
func (c *core) queued(key []byte) ([]byte, *group) {
	if c.site.options.Relaxed {
		return nil, nil
	}
	for _, g := range []*group{c.open, c.syncing} {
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
