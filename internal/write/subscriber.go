package write

import (
	"context"
	"errors"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/shard"
)

// A Subscriber collects the writes that a backup has yet to copy. It is guarded by Pipeline.mu.
type Subscriber struct {
	ops      []backend.Op
	size     int64
	overflow bool
}

func (p *Pipeline) notify(ops []backend.Op) {
	for s := range p.subscribers {
		if s.overflow = s.overflow || s.size > max(p.config.Room/2, 16<<20); s.overflow {
			s.ops = nil
		} else {
			s.ops, s.size = append(s.ops, ops...), s.size+pending.Size(ops...)
		}
	}
}

// Collect returns the writes that have become visible since the last call with s,
// and the next record ID after them. The first call subscribes s.
func (p *Pipeline) Collect(ctx context.Context, s *Subscriber) (ops []backend.Op, next shard.Label, err error) {
	// Between groups, readers and subscribers have seen the same writes.
	if err := p.journalLock.Lock(ctx); err != nil {
		return nil, 0, err
	}
	defer p.journalLock.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	if s.overflow {
		return nil, 0, errors.New("the store is written faster than the backup: use a faster destination, a quieter time or a larger Memory")
	}
	ops, *s, p.subscribers[s] = s.ops, Subscriber{}, true
	return ops, p.Next(), nil
}

// Unsubscribe ends what Collect began.
func (p *Pipeline) Unsubscribe(s *Subscriber) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.subscribers, s)
}
