package pacing

import (
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func at(seconds int64) time.Time { return time.Unix(1000+seconds, 0) }

func TestWorkIsPaidForAtTheRateThatHoldsAtTheTime(t *testing.T) {
	var a Account
	a.Charge(at(0), 1<<20)
	assert.Equal(t, a.Pause(at(0)), 0)
	a.SetRate(at(0), 100, 10)
	a.Charge(at(0), 1000)
	assert.Equal(t, a.Pause(at(2)), 8*time.Second)
	a.SetRate(at(2), 400, 10)
	assert.Equal(t, a.Pause(at(2)), 2*time.Second)
	a.SetRate(at(2), 0, 0)
	assert.Equal(t, a.Pause(at(2)), 0)
}

func TestAStallEarnsNoMoreThanTheCredit(t *testing.T) {
	var a Account
	a.SetRate(at(0), 100, 200)
	a.Charge(at(3600), 1000)
	assert.Equal(t, a.Pause(at(3600)), 8*time.Second)
	a.Charge(at(7200), 1000)
	assert.Equal(t, a.Pause(at(7200)), 8*time.Second)
}
