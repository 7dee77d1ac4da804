// Package expiry deletes the records whose time to live has ended, to give their room back.
// Reads hide such a record from the moment that it expires, so nothing depends on a sweep.
//
// The manifest holds a time before which no record in a bucket expires. Checkpoints lower it,
// and only a whole sweep raises it. So a store without expired records is never read for them.
//
// A sweep scans the store, and deletes what has expired in ordinary transactions. One that
// meets a key that has been written again leaves it, so a refresh always wins. After a crash
// the manifest still has the earlier time, and the sweep is done again.
package expiry

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/platform/ctxmutex"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/txn"
)

const (
	// A background sweep waits restFactor times as long as the last one spent on
	// records that it kept, so that a few expiring keys in a large store cost little.
	restFactor = 9
	tick       = time.Second
	retry      = time.Minute
	batchSize  = 128 << 10
)

// Config is what a sweeper needs from its store.
type Config struct {
	Reader       *read.Reader
	Transactions *txn.Manager
	// Sync makes every write so far durable.
	Sync   func(context.Context) error
	Logger *slog.Logger
}

// A Sweeper is safe for concurrent use.
type Sweeper struct {
	Config
	sweeping ctxmutex.Mutex

	mu       sync.Mutex
	earliest int64 // no record in a bucket expires before it; 0 is never
	arrived  int64 // the same for those checkpointed since the sweep under way began
}

// New returns a sweeper that starts from the time in the manifest.
func New(config Config, earliest int64) *Sweeper {
	return &Sweeper{Config: config, sweeping: ctxmutex.New(), earliest: earliest}
}

// Checkpointing notes the earliest expiry in a table that is about to be
// checkpointed, and returns the time for the manifest.
func (s *Sweeper) Checkpointing(expiry int64) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.earliest, s.arrived = record.Earlier(s.earliest, expiry), record.Earlier(s.arrived, expiry)
	return s.earliest
}

// due reports whether a record in a bucket, or one that expires at also, may have expired.
func (s *Sweeper) due(also int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	earliest := record.Earlier(s.earliest, also)
	return earliest != 0 && earliest <= s.Reader.Now().UnixNano()
}

// Run sweeps whenever that is due, until ctx is done.
func (s *Sweeper) Run(ctx context.Context) {
	for rest := tick; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(rest):
		}
		if rest = tick; !s.due(0) {
			continue
		}
		spent, err := s.sweep(ctx)
		if rest = max(tick, restFactor*spent); err != nil && ctx.Err() == nil {
			s.Logger.Warn("ringshard: could not delete expired keys; they stay hidden", "error", err)
			rest = max(rest, retry)
		}
	}
}

// Sweep deletes every record that has expired, pending ones too.
func (s *Sweeper) Sweep(ctx context.Context) (err error) {
	t := s.Reader.Tables()
	pendingExpiry := t.Active.Expiry()
	if t.Frozen != nil {
		pendingExpiry = record.Earlier(pendingExpiry, t.Frozen.Expiry())
	}
	if s.due(pendingExpiry) {
		_, err = s.sweep(ctx)
	}
	return err
}

// Hold runs work while no sweep can.
func (s *Sweeper) Hold(ctx context.Context, work func() error) error {
	if err := s.sweeping.Lock(ctx); err != nil {
		return err
	}
	defer s.sweeping.Unlock()
	return work()
}

// sweep returns about how long it spent on the records that it kept.
func (s *Sweeper) sweep(ctx context.Context) (spent time.Duration, err error) {
	if err := s.sweeping.Lock(ctx); err != nil {
		return 0, err
	}
	defer s.sweeping.Unlock()
	s.mu.Lock()
	s.arrived = 0
	s.mu.Unlock()

	began := time.Now()
	var expired [][]byte
	var next, size, kept, seen int64
	flush := func() {
		start := time.Now()
		refreshed, failed := s.deleteExpired(ctx, expired)
		next, err, expired, size, began = record.Earlier(next, refreshed), failed, nil, 0, began.Add(time.Since(start))
	}
	source := s.Reader.Published()
	source.Time = read.BeforeAll
	failed := source.Scan(ctx, read.Selection{KeysOnly: true}, func(it read.Item) bool {
		if seen++; it.Expires == 0 || it.Expires > s.Reader.Now().UnixNano() {
			next, kept = record.Earlier(next, it.Expires), kept+1
			return true
		}
		expired = append(expired, bytes.Clone(it.Key))
		if size += pending.Size(backend.Op{Key: it.Key}); size >= min(batchSize, s.Reader.Memory/16) {
			flush()
		}
		return err == nil
	})
	if err == nil {
		flush()
	}
	spent = time.Duration(float64(time.Since(began)) * float64(kept) / float64(max(seen, 1)))
	// The manifest must not get the later time while a crash could undo the deletes.
	if err = cmp.Or(err, failed, s.Sync(ctx)); err != nil {
		return spent, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.earliest = record.Earlier(next, s.arrived)
	return spent, nil
}

// deleteExpired deletes those of some stored keys that a read does not find now, and
// returns the earliest expiry of the others.
func (s *Sweeper) deleteExpired(ctx context.Context, keys [][]byte) (earliest int64, err error) {
	err = s.Transactions.Update(ctx, func(tx *txn.Tx) error {
		for _, key := range keys {
			_, expires, err := tx.Get(key)
			if earliest = record.Earlier(earliest, expires); errors.Is(err, backend.ErrNotFound) {
				err = tx.Add(backend.Op{Key: key}, nil)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
	return earliest, err
}
