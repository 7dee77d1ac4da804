package mover

import (
	"context"
	"sync"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/parallel"
	"github.com/ringshard/ringshard/rebalance"
)

// A pacer holds the calls that run a move to its rate, measures their speed, and stops them.
type pacer struct {
	mu      sync.Mutex
	calls   map[*context.CancelCauseFunc]bool
	running int
	hasRun  bool
	rate    int64
	debt    float64 // bytes moved that the rate has not yet allowed
	paid    time.Time
	// The recent bytes and seconds, both fading, whose ratio is the speed.
	bytes, seconds float64
	stepped        time.Time
}

// stoppable returns a context that stop cancels.
func (p *pacer) stoppable(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.calls == nil {
		p.calls = map[*context.CancelCauseFunc]bool{}
	}
	p.calls[&cancel] = true
	return ctx, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.calls, &cancel)
		cancel(nil)
	}
}

func (p *pacer) stop() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	for cancel := range p.calls {
		(*cancel)(rebalance.ErrStopped)
	}
	return len(p.calls) > 0
}

// run counts a call as running, at its rate, until the result is called.
func (p *pacer) run(rate int64) (end func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	p.running++
	p.hasRun, p.rate, p.debt, p.paid, p.bytes, p.seconds, p.stepped = true, rate, 0, now, 0, 0, now
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.running--
	}
}

func (p *pacer) ran() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.hasRun
}

func (p *pacer) setRate(rate int64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.rate = rate
	return p.running > 0
}

func (p *pacer) state() (running bool, rate int64, speed float64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.running == 0 {
		return false, 0, 0
	}
	if p.seconds > 0 {
		speed = p.bytes / p.seconds
	}
	if p.rate > 0 && (speed == 0 || speed > float64(p.rate)) {
		speed = float64(p.rate)
	}
	return true, p.rate, speed
}

// A pace is the size of one step.
type pace struct {
	budget           int // bytes
	sources, workers int
}

// next returns the pace of the next step. Under a limit steps are short and use
// few processors, so that they delay other work by little.
func (p *pacer) next(most int) pace {
	const stepsPerSecond, maxSources, perSource = 50, 8, 256 << 10
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.rate == 0 {
		return pace{most, min(maxSources, 1+most/perSource), parallel.Workers(true)}
	}
	return pace{int(min(int64(most), p.rate/stepsPerSecond+1)), 1, parallel.Workers(false)}
}

func (p *pacer) spend(bytes int64) {
	const memory = 0.9
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	p.debt += float64(bytes)
	p.bytes, p.seconds, p.stepped = p.bytes*memory+float64(bytes), p.seconds*memory+now.Sub(p.stepped).Seconds(), now
}

// wait returns once the rate allows what has been spent. It looks at the rate
// often, since that can change.
func (p *pacer) wait(ctx context.Context, closing <-chan struct{}) error {
	for {
		pause := p.pay()
		if pause <= 0 {
			return nil
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-closing:
			return backend.ErrClosed
		case <-time.After(min(pause, 50*time.Millisecond)):
		}
	}
}

// pay lets the time that has passed pay off debt, and returns how long the rest takes.
func (p *pacer) pay() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	now, rate := time.Now(), float64(p.rate)
	// Oversleeping earns a little credit, but a long stall earns no burst.
	p.debt, p.paid = max(p.debt-now.Sub(p.paid).Seconds()*rate, -rate/50), now
	if p.rate == 0 {
		p.debt = 0
		return 0
	}
	return time.Duration(min(p.debt/rate, 1) * float64(time.Second))
}
