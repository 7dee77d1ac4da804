// Package pacing holds work to a rate of bytes, when its size is known only once it is done.
package pacing

import (
	"math"
	"time"

	"golang.org/x/time/rate"
)

// An Account is charged for work afterwards, and says how long to pause for it. The zero value
// has no limit. It is not safe for concurrent use.
type Account struct {
	limiter *rate.Limiter // nil without a limit
}

// SetRate sets the bytes a second, or no limit for 0. What is owed is paid at the new rate from then on.
// Time without work earns up to credit bytes, so a long stall earns no burst.
func (a *Account) SetRate(now time.Time, bytesPerSecond, credit int64) {
	if bytesPerSecond == 0 {
		a.limiter = nil
		return
	}
	if a.limiter == nil {
		a.limiter = rate.NewLimiter(rate.Limit(bytesPerSecond), 0) // it begins with no credit
	}
	a.limiter.SetLimitAt(now, rate.Limit(bytesPerSecond))
	a.limiter.SetBurstAt(now, int(min(credit, math.MaxInt32)))
}

// Charge counts some bytes of work.
func (a *Account) Charge(now time.Time, bytes int64) {
	if a.limiter == nil {
		return
	}
	// A limiter takes no more than its burst at once, and one record can be larger.
	credit, n := a.limiter.Burst(), int(min(bytes, math.MaxInt32))
	a.limiter.SetBurstAt(now, max(credit, n))
	a.limiter.ReserveN(now, n)
	a.limiter.SetBurstAt(now, credit)
}

// Pause returns how long it takes to pay what is owed.
func (a *Account) Pause(now time.Time) time.Duration {
	if a.limiter == nil {
		return 0
	}
	return time.Duration(max(-a.limiter.TokensAt(now), 0) / float64(a.limiter.Limit()) * float64(time.Second))
}
