package write

import (
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/testutil/assert"
)

// A checkpoint whose caller gave up is begun again, and counts its progress from nothing.
func TestAPauseStaysShortWhenProgressGoesBack(t *testing.T) {
	inRig(t, Config{Room: 100_000}, func(r *rig) {
		for _, size := range []int{65_000, 30_000} {
			r.write(put("a", size))
			end(r.appends, nil)
		}
		r.queue.mu.Lock()
		defer r.queue.mu.Unlock()
		for then := range 100 {
			for now := range then {
				r.queue.room.throttle = throttle{since: time.Now(), doneThen: float64(then) / 100, done: float64(now) / 100, speed: 1 << 20}
				if allowed := r.queue.room.throttle.allowance(1000, r.queue.room.usage()); allowed < 0 || allowed > longestPause {
					r.Fatalf("back from %d%% to %d%%, a write may take %v", then, now, allowed)
				}
			}
		}
	})
}

// A range delete takes a few bytes of a table, and as long as its keys do.
func TestASmallCheckpointSaysNothingOfTheBucketsSpeed(t *testing.T) {
	inRig(t, Config{Room: 100_000}, func(r *rig) {
		r.write(put("a", 10))
		end(r.appends, nil)
		go func() { _ = r.checkpointer.CatchUp(ctx, false) }()
		time.Sleep(time.Millisecond)
		r.write(put("b", 30_000))
		end(r.appends, nil)
		_, urgent := r.checkpointer.pressure()
		assert.Equal(r, urgent, true)
		time.Sleep(time.Second)
		end(r.checkpoints, nil)
		r.queue.mu.Lock()
		defer r.queue.mu.Unlock()
		assert.Equal(r, r.queue.room.throttle.speed, 0)
	})
}
