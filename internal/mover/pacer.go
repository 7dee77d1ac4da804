package mover

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/platform/pacing"
	"github.com/ringshard/ringshard/rebalance"
)

// stepsPerSecond is how often a move steps under a limit.
const stepsPerSecond = 50

// A pacer holds the calls that run one move to its rate, and measures their speed.
type pacer struct {
	mu      sync.Mutex
	calls   int
	rate    int64 // 0 for no limit
	account pacing.Account
	grace   int64 // bytes that may still move free of charge
	lanes   int   // how many sources' disks a step takes from under a limit
	hurried bool  // the turn under way began without a limit, and may have moved much before it got one
	// The recent bytes and seconds, both fading, whose ratio is the speed.
	bytes, seconds float64
	stepped        time.Time
}

// limitOf returns a rate as a pacer and a manifest hold it.
func limitOf(rate int64) int64 {
	if rate >= rebalance.Unlimited {
		return 0
	}
	return rate
}

// join counts a call as running until the result is called.
func (p *pacer) join() (leave func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.calls++; p.calls == 1 {
		p.account, p.bytes, p.seconds, p.stepped = pacing.Account{}, 0, 0, time.Now()
		p.applyRate()
	}
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.calls--
	}
}

func (p *pacer) running() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.calls > 0
}

func (p *pacer) limit() int64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.rate
}

func (p *pacer) setRate(rate int64) (changed bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	changed, p.rate, p.lanes = p.rate != limitOf(rate), limitOf(rate), 1
	p.applyRate()
	return changed
}

// applyRate lets a step, and oversleeping, earn the credit for one step. The caller holds the lock.
func (p *pacer) applyRate() {
	p.account.SetRate(time.Now(), p.rate, min(p.rate/stepsPerSecond, math.MaxInt32)*int64(max(p.lanes, 1)))
}

// speed returns the bytes a second to expect, or 0 if that is not known.
func (p *pacer) speed() (speed float64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.seconds > 0 {
		speed = p.bytes / p.seconds
	}
	if p.rate > 0 && (speed == 0 || speed > float64(p.rate)) {
		speed = float64(p.rate)
	}
	return speed
}

// A pace is the size of the steps in one hold of the write lock.
type pace struct {
	hurry  bool
	budget int // bytes of each step
	lanes  int // the most that a step takes from
	// It takes up to so many steps, but goes beyond the sure ones only while nobody waits for the lock.
	steps, sureSteps int
	// outdated reports whether the move has been stopped or given a rate meanwhile. No more steps are read then.
	outdated func() bool
}

// next returns the pace of the next turn, for a move whose sources lie on some disks. Under a
// limit steps are short, and use few processors and no more disks than the rate needs, so that
// they delay other work by little.
func (p *pacer) next(most, disks int) pace {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.hurried = p.rate == 0; p.hurried {
		return pace{hurry: true, budget: most, lanes: math.MaxInt, steps: 1}
	}
	p.lanes = max(min(p.lanes, disks), 1)
	p.applyRate()
	perLane := min(int64(most), p.rate/stepsPerSecond+1)
	return pace{budget: int(min(int64(most), perLane*int64(p.lanes))), lanes: p.lanes, steps: 1}
}

// pick chooses a step's sources: one of each lane that it may use and, in a hurry, more if the lanes are few.
func (p pace) pick(view *buckets.View, unfinished []int) (sources []int) {
	const maxSources, perSource = 8, 256 << 10
	lanes := view.ByLane(unfinished, p.hurry)
	lanes = lanes[:min(len(lanes), p.lanes)]
	perLane := 1
	if p.hurry {
		perLane = (min(maxSources, 1+p.budget/perSource) + len(lanes) - 1) / len(lanes)
	}
	for _, lane := range lanes {
		sources = append(sources, lane[:min(len(lane), perLane)]...)
	}
	return sources
}

// spend charges a turn that has moved some bytes in some time. If that was too slow for the rate, the next uses
// more lanes, and if half of them would do, fewer.
func (p *pacer) spend(bytes int64, took time.Duration) {
	const memory = 0.9
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	if !p.hurried {
		p.account.Charge(now, max(bytes-p.grace, 0))
	}
	p.grace = max(p.grace-bytes, 0)
	p.bytes, p.seconds, p.stepped = p.bytes*memory+float64(bytes), p.seconds*memory+now.Sub(p.stepped).Seconds(), now
	if p.rate == 0 {
		return
	}
	if due := float64(bytes) / float64(p.rate); took.Seconds() > max(due, 1.0/stepsPerSecond) {
		p.lanes *= 2
	} else if took.Seconds() < due/2 {
		p.lanes /= 2
	}
}

// wait returns once the rate allows what has been spent, or the move has ended. It
// looks at the rate often, since that can change.
func (p *pacer) wait(ctx context.Context, ended, closing <-chan struct{}) error {
	for {
		pause := p.pause()
		if pause <= 0 {
			return nil
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ended:
			return nil
		case <-closing:
			return backend.ErrClosed
		case <-time.After(min(pause, 50*time.Millisecond)):
		}
	}
}

func (p *pacer) pause() time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.account.Pause(time.Now())
}
