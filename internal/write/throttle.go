package write

import "time"

// longestPause bounds what the throttle adds to one write.
const longestPause = 20 * time.Millisecond

// A throttle slows writers a little at a time, so that the room in the pending tables lasts
// until the checkpoint under way frees more. Otherwise they would run at full speed until it
// is used up, and then all wait for the rest of the checkpoint. It is guarded by Pipeline.mu.
type throttle struct {
	done float64 // the share of the frozen table that is in the buckets
	// since is when the checkpoint went to full speed, or zero, and doneThen its share then.
	since     time.Time
	doneThen  float64
	lastGroup int64 // the size of the last group that was appended
}

// CheckpointProgress notes what share of the frozen table is in the buckets.
func (p *Pipeline) CheckpointProgress(share float64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.throttle.done = max(p.throttle.done, share)
}

// behind reports whether writers use up their room faster than the checkpoint gets on.
// Once they have, it stays at full speed.
func (p *Pipeline) behind() bool {
	t, frozen := &p.throttle, p.Tables().Frozen
	if frozen != nil && t.since.IsZero() && float64(p.activeSize()) > float64(p.config.Room-frozen.Size())*(0.2+0.6*t.done) {
		t.since, t.doneThen = time.Now(), t.done
	}
	return !t.since.IsZero()
}

// allowance returns how long writes of some size may take, at the least, for the room to last.
func (p *Pipeline) allowance(size int64) time.Duration {
	t, frozen := &p.throttle, p.Tables().Frozen
	if frozen == nil || t.since.IsZero() || t.done <= t.doneThen || p.backlogged {
		return 0
	}
	left := float64(time.Since(t.since)) * (1 - t.done) / (t.done - t.doneThen)
	room := max(p.config.Room-frozen.Size()-p.activeSize(), 1)
	return time.Duration(min(left*float64(size)/float64(room), float64(longestPause)))
}

// pause holds the open group back until the last one, which began at some time, has had its allowance.
func (p *Pipeline) pause(last time.Time) {
	p.mu.Lock()
	allowed := p.allowance(p.throttle.lastGroup)
	p.mu.Unlock()
	if allowed > 0 {
		time.Sleep(allowed - time.Since(last))
	}
}
