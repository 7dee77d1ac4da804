package parallel

import (
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func firstLetter(item string) string { return item[:1] }

func TestAStuckLaneHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var stuck, passed atomic.Int64
		release := make(chan struct{})
		go func() {
			assert.Is(t, InLanes(2, []string{"a1", "a2", "a3", "b1", "b2", "b3", "c1"}, firstLetter, func(item string) error {
				if firstLetter(item) == "a" {
					stuck.Add(1)
					<-release
				}
				passed.Add(1)
				return nil
			}), nil)
		}()
		synctest.Wait()
		assert.Equal(t, [2]int64{stuck.Load(), passed.Load()}, [2]int64{2, 4})
		close(release)
		synctest.Wait()
		assert.Equal(t, passed.Load(), 7)
	})
}

func TestAllCallsRunAndTheFirstItemsErrorIsReturned(t *testing.T) {
	var calls atomic.Int64
	err := InLanes(1, []string{"a1", "b1", "a2", "b2"}, firstLetter, func(item string) error {
		if calls.Add(1); item == "a1" {
			return nil
		}
		return errors.New(item)
	})
	assert.Says(t, err, "b1")
	assert.Equal(t, calls.Load(), 4)
}
