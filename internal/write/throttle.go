package write

import "time"

const (
	// longestPause bounds what the throttle adds to one write.
	longestPause = 20 * time.Millisecond
	// firstGuess is a checkpoint's speed in bytes a second, until one has been measured.
	firstGuess = 32 << 20
)

// A throttle slows writers a little at a time, so that the room in the pending tables lasts
// until the checkpoint under way frees more. Otherwise they would run at full speed until it
// is used up, and then all wait for the rest of the checkpoint. It is guarded by the queue's mutex.
//
// When writers have had to be slowed for much of one checkpoint, the buckets are what limits
// them. The next then follows at once, at full speed, and writers keep an even pace across both.
type throttle struct {
	done float64 // the share of the frozen table that is in the buckets
	// since is when the checkpoint went to full speed, or zero, and doneThen its share then.
	since     time.Time
	doneThen  float64
	lastGroup int64         // the size of the last group that was appended
	readyAt   time.Time     // when the writes without a sync have had their allowance
	slept     time.Duration // during this checkpoint
	// What the last checkpoint at full speed showed: its bytes a second, and whether that limited the writers.
	speed    float64
	limiting bool
}

// after returns the throttle that follows a checkpoint of some size, during which more was written.
// A small one shows no speed, since its time goes to syncs or to range deletes.
func (t *throttle) after(size, written, room int64) throttle {
	if t.since.IsZero() || t.doneThen > 0.5 || size <= room/16 {
		return throttle{speed: t.speed}
	}
	took := time.Since(t.since)
	return throttle{speed: float64(size) * (1 - t.doneThen) / took.Seconds(), limiting: t.slept > took/8 || t.limiting && written > size/2}
}

// behind reports whether writers use up their room faster than the checkpoint gets on.
// Once they have, it stays at full speed.
func (t *throttle) behind(u usage) bool {
	if !u.checkpointing || !t.since.IsZero() {
		return !t.since.IsZero()
	}
	if t.limiting && u.frozen > u.limit/4 || float64(u.active) > float64(u.limit-u.frozen)*(0.2+0.6*t.done) {
		t.since, t.doneThen = time.Now(), t.done
	}
	return !t.since.IsZero()
}

// allowance returns how long writes of some size may take, at the least, for the room to last.
func (t *throttle) allowance(size int64, u usage) time.Duration {
	if !u.checkpointing || t.since.IsZero() || u.backlogged {
		return 0
	}
	// Until this checkpoint has got some way, the last one is the better guide.
	weight, speed := 0.25, t.speed
	if speed == 0 {
		weight, speed = 0.02, firstGuess
	}
	// Progress goes back when a checkpoint that was given up is begun again.
	seconds, share := time.Since(t.since).Seconds()+weight*float64(u.frozen)/speed, max(t.done-t.doneThen, 0)+weight
	// The writers aim short of the room's end, and go into the rest at half the even pace, since
	// no estimate is right to the last moment. Aiming for half of all keeps successive tables equal.
	whole, goal := seconds/share, float64(min(u.limit-u.frozen, u.limit/2+u.limit/32))*7/8
	perByte := min(whole*(1-t.done)/max(goal-float64(u.active), 1), 2*whole/max(goal, 1))
	return time.Duration(min(perByte*float64(size), longestPause.Seconds()) * float64(time.Second))
}

// appended notes the last group. The writers of one without a sync have paced themselves.
func (t *throttle) appended(g *Group) {
	t.lastGroup = 0
	if g.sync {
		t.lastGroup = g.size
	}
}

// pauseAfterGroup returns what is left of the allowance of the last group, which began at some time.
func (t *throttle) pauseAfterGroup(began time.Time, u usage) time.Duration {
	if !t.behind(u) { // the checkpoint may be too busy to ask
		return 0
	}
	rest := max(t.allowance(t.lastGroup, u)-time.Since(began), 0)
	t.slept += rest
	return rest
}

// pauseAfterWrite returns how long a writer who waits for no sync should pause after a write of some size.
// Its allowance is far shorter than any sleep, so those of many writes are taken together.
func (t *throttle) pauseAfterWrite(size int64, u usage) time.Duration {
	const shortestPause = time.Millisecond
	if !t.behind(u) {
		return 0
	}
	now := time.Now()
	if earliest := now.Add(-shortestPause); t.readyAt.Before(earliest) {
		t.readyAt = earliest
	}
	t.readyAt = t.readyAt.Add(t.allowance(size, u))
	rest := min(t.readyAt.Sub(now), longestPause)
	if rest < shortestPause {
		return 0
	}
	t.slept += rest
	return rest
}
