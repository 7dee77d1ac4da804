package admin

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"sync"

	"github.com/ringshard/ringshard/internal/admin/adminwire"
	"github.com/ringshard/ringshard/rebalance"
)

// A mover runs one move at a time, beyond the request that started it.
type mover struct {
	store  Store
	logger *slog.Logger

	mu     sync.Mutex
	kept   []adminwire.Run // the last few, oldest first
	runs   int
	cancel context.CancelFunc // of the running call, or nil
	ended  chan struct{}
}

// find returns the run with a number, or for 0 the last.
func (m *mover) find(number int) (adminwire.Run, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, run := range slices.Backward(m.kept) {
		if number == 0 || number == run.Number {
			return run, nil
		}
	}
	return adminwire.Run{}, adminwire.ErrNoRun
}

// keep notes the latest state of the latest run. The caller holds mu.
func (m *mover) keep(run adminwire.Run) {
	if last := len(m.kept) - 1; last >= 0 && m.kept[last].Number == run.Number {
		m.kept[last] = run
		return
	}
	m.kept = append(m.kept[max(len(m.kept)+1-adminwire.KeptRuns, 0):], run)
}

// start returns once the move has begun, or has been refused.
func (m *mover) start(ctx context.Context, r adminwire.Request) (adminwire.Run, error) {
	if r.Kind == rebalance.Abort {
		m.stop(ctx)
	}
	m.mu.Lock()
	if m.cancel != nil {
		m.mu.Unlock()
		return adminwire.Run{}, fmt.Errorf("%w: wait for it, or throttle, stop or abort it", adminwire.ErrBusy)
	}
	detached, cancel := context.WithCancel(context.WithoutCancel(ctx))
	m.runs++
	m.cancel, m.ended = cancel, make(chan struct{})
	run := adminwire.Run{Number: m.runs, Progress: rebalance.Progress{Move: r.Move}}
	m.mu.Unlock()

	first := make(chan adminwire.Run, 1)
	go m.carryOut(detached, r, run, first)
	select {
	case run = <-first:
		return run, run.Failure.Err()
	case <-ctx.Done():
		return adminwire.Run{}, ctx.Err()
	}
}

// carryOut sends the first state of a run to first.
func (m *mover) carryOut(ctx context.Context, r adminwire.Request, run adminwire.Run, first chan<- adminwire.Run) {
	begun := false
	r.Progress = func(p rebalance.Progress) {
		m.mu.Lock()
		defer m.mu.Unlock()
		run.Progress = p
		if m.keep(run); !begun {
			begun = true
			first <- run
		}
	}
	report, err := m.store.Rebalance(ctx, r.Move, &r.Options)
	if errors.Is(err, context.Canceled) {
		err = fmt.Errorf("%s: %w", r.Move, rebalance.ErrStopped)
	}
	if err != nil && begun && !errors.Is(err, rebalance.ErrStopped) {
		m.logger.Error("ringshard: move failed", "error", err)
	}
	run.Done, run.Report, run.Progress.Running = true, report, false
	run.Failure, _ = adminwire.Fail(err, http.StatusBadRequest)

	m.mu.Lock()
	defer m.mu.Unlock()
	m.cancel()
	m.cancel = nil
	close(m.ended)
	if begun || err == nil { // a refusal does not hide the outcome of the run before
		m.keep(run)
	}
	if !begun {
		first <- run
	}
}

// stop ends any move, whoever started it, and waits for one that was started here.
func (m *mover) stop(ctx context.Context) (running bool) {
	running = m.store.StopMove()
	m.mu.Lock()
	cancel, ended := m.cancel, m.ended
	m.mu.Unlock()
	if cancel == nil {
		return running
	}
	cancel() // it may not have reached the store yet
	select {
	case <-ended:
	case <-ctx.Done():
	}
	return true
}
