package backup

import (
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/shard"
)

// A Lapse deals with the records that were alive at the instant of a restore, and have expired since.
type Lapse struct {
	// Instant is in Unix nanoseconds. It is 0 for a source that holds nothing that had expired by its instant.
	Instant int64
	Now     func() time.Time
	// Keep takes their expiry away.
	Keep bool
	// Met says that the source has passed one on. A later op may have replaced it.
	Met bool
}

// Over returns a source that is from, with the lapse applied.
func (l *Lapse) Over(from Source) Source {
	return func(visit func(backend.Op) error) (shard.Label, error) {
		return from(func(op backend.Op) error { return visit(l.apply(op)) })
	}
}

func (l *Lapse) apply(op backend.Op) backend.Op {
	if op.Value == nil || record.IsRangeDelete(op) {
		return op
	}
	value, expires := record.Split(op.Key, op.Value)
	if expires == 0 || expires <= l.Instant || expires > l.Now().UnixNano() {
		return op
	}
	l.Met = true
	if !l.Keep {
		return op
	}
	return record.Put(record.Label(op.Key), record.UserKey(op.Key), value)
}
