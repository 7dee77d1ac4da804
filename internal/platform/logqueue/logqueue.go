// Package logqueue passes log records to a user's handler from a goroutine of its own. So
// the handler may block, panic or call the store, whatever locks are held where a line is logged.
package logqueue

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

const (
	capacity = 1024
	// patience is how long Flush waits for a handler that does not return.
	patience = time.Second
)

// A Queue holds the records that are on their way. The zero value is empty.
type Queue struct {
	mu      sync.Mutex
	waiting []delivery
	dropped int           // since the last one that was taken
	idle    chan struct{} // closed when the delivering goroutine ends; nil without one
	began   time.Time     // the delivery under way
}

type delivery struct {
	to     slog.Handler
	record slog.Record
}

// Logger returns a logger whose records reach that of the user through the queue.
func (q *Queue) Logger(user *slog.Logger) *slog.Logger {
	if user.Handler() == slog.DiscardHandler {
		return user
	}
	return slog.New(handler{q, user.Handler()})
}

// Flush waits for what has been logged to arrive, unless the handler takes too long over a record.
func (q *Queue) Flush() {
	q.mu.Lock()
	idle, wait := q.idle, patience-time.Since(q.began)
	q.mu.Unlock()
	if idle != nil && wait > 0 {
		select {
		case <-idle:
		case <-time.After(wait):
		}
	}
}

func (q *Queue) add(d delivery) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting) == capacity {
		q.dropped++
		return
	}
	if q.dropped > 0 {
		d.record.AddAttrs(slog.Int("lines_dropped_before", q.dropped))
	}
	if q.waiting, q.dropped = append(q.waiting, d), 0; q.idle == nil {
		q.idle, q.began = make(chan struct{}), time.Now()
		go q.run()
	}
}

func (q *Queue) run() {
	q.mu.Lock()
	for len(q.waiting) > 0 {
		d := q.waiting[0]
		q.waiting, q.began = q.waiting[1:], time.Now()
		q.mu.Unlock()
		d.deliver()
		q.mu.Lock()
	}
	close(q.idle)
	q.idle, q.waiting = nil, nil
	q.mu.Unlock()
}

// deliver has nowhere to report that the log itself has failed.
func (d delivery) deliver() {
	defer func() { _ = recover() }()
	if ctx := context.Background(); d.to.Enabled(ctx, d.record.Level) {
		_ = d.to.Handle(ctx, d.record)
	}
}

type handler struct {
	queue *Queue
	user  slog.Handler
}

// Enabled leaves the question to the delivery, since the answer is the user's code too.
func (handler) Enabled(context.Context, slog.Level) bool { return true }

func (h handler) Handle(_ context.Context, r slog.Record) error {
	h.queue.add(delivery{h.user, r.Clone()})
	return nil
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.queue, h.user.WithAttrs(attrs)}
}
func (h handler) WithGroup(name string) slog.Handler { return handler{h.queue, h.user.WithGroup(name)} }
