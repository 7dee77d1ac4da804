package buckets_test

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/memory"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/bucketstest"
	"github.com/ringshard/ringshard/internal/testutil/faults"
)

// A counting is a rig with pending tables in front of it.
type counting struct {
	*bucketstest.Rig
	active, frozen *pending.Table
}

func newCounting(t *testing.T) *counting {
	return &counting{Rig: bucketstest.New(t, memory.New()), active: pending.New(0)}
}

func (c *counting) views() []pending.View {
	views := []pending.View{c.active.View(pending.Published)}
	if c.frozen != nil {
		views = append(views, c.frozen.View(pending.Published))
	}
	return views
}

func (c *counting) put(n int, value string) backend.Op {
	key := fmt.Appendf(nil, "%04d", n)
	return record.Put(c.View().Routing.Keyspace.Prefix(key), key, []byte(value))
}

func deleteRun(from, to int) backend.Op {
	return record.RangeDelete(backend.Range{Start: fmt.Appendf(nil, "%04d", from), End: fmt.Appendf(nil, "%04d", to)})
}

func (c *counting) add(ops ...backend.Op) { c.active.Publish(c.active.Add(ops)) }

func (c *counting) freeze() {
	if c.frozen == nil {
		c.frozen, c.active = c.active, pending.New(c.active.View(pending.Latest).Seq)
	}
}

func (c *counting) checkpoint() error {
	c.freeze()
	err := c.Checkpoint(context.Background(), buckets.Epoch{Writes: c.frozen.View(pending.Latest), Urgent: func() bool { return false }})
	if err == nil {
		c.frozen = nil
	}
	return err
}

func (c *counting) total() (total record.Tally) {
	assert.Is(c, c.WithTallies(context.Background(), c.views, func(_ *buckets.Writer, tallies map[int]record.Tally, failures map[int]error) {
		for serial, t := range tallies {
			assert.Is(c, failures[serial], nil)
			total = total.Plus(t)
		}
	}), nil)
	return total
}

// failCommit makes the nth commit from now fail, after it has taken effect if tookEffect is set.
func (c *counting) failCommit(n int, tookEffect bool) {
	var commits atomic.Int64
	c.SetHook(func(call faults.Call, do func() error) error {
		switch {
		case call.Name != "apply" || commits.Add(1) != int64(n):
			return do()
		case tookEffect:
			return failAfter(do)
		}
		return faults.ErrInjected
	})
}

func TestTalliesThatGoOnFromTheLastAreThoseOfAModel(t *testing.T) {
	for seed := range uint64(20) {
		c, random, model := newCounting(t), rand.New(rand.NewPCG(seed, 0)), map[int]backend.Op{}
		for step := range 200 {
			n := random.IntN(60)
			switch kind := random.IntN(20); {
			case kind < 8:
				for i := range 4 {
					model[n+i] = c.put(n+i, fmt.Sprint(step))
					c.add(model[n+i])
				}
			case kind < 10:
				c.add(backend.Op{Key: c.put(n, "").Key})
				delete(model, n)
			case kind < 12:
				from := n * random.IntN(2)
				for i := from; i < n+5; i++ {
					delete(model, i)
				}
				model[n] = c.put(n, "again")
				c.add(deleteRun(from, n+5), model[n])
			case kind == 12:
				lost := []backend.Op{c.put(n, "lost"), deleteRun(0, n)}
				c.active.Add(lost)
				c.active.Rollback(lost)
			case kind == 13:
				c.freeze()
			case kind == 14:
				c.failCommit(1+random.IntN(4), n%2 == 0)
				_ = c.checkpoint() // it may be left half done
				c.SetHook(nil)
			default:
				var want record.Tally
				for _, op := range model {
					want = want.Plus(record.TallyOf(op.Key, op.Value))
				}
				if got := c.total(); got != want {
					t.Fatalf("seed %d, step %d: the tallies add up to %v, not %v", seed, step, got, want)
				}
			}
		}
	}
}

func TestAskingForTheTalliesAgainReadsNothingAgain(t *testing.T) {
	const keys = 2000
	c := newCounting(t)
	for n := range keys {
		c.add(c.put(n, "stored"))
	}
	assert.Is(t, c.checkpoint(), nil)
	c.add(deleteRun(0, keys/2))
	for n := keys / 2; n < keys; n++ {
		c.add(c.put(n, "pending"))
	}
	assert.Equal(t, c.total().Keys, keys/2)

	// The checkpoint deletes some of the range, and stops.
	c.failCommit(5, false)
	assert.Is(t, c.checkpoint(), faults.ErrInjected)
	var reads atomic.Int64
	c.SetHook(func(call faults.Call, do func() error) error {
		reads.Add(1)
		return do()
	})
	c.add(c.put(0, "new"), c.put(keys-1, "newer"), deleteRun(1, keys/4))
	assert.Equal(t, c.total().Keys, keys/2+1)
	assert.Equal(t, reads.Load() <= 2, true) // the meta record, after the failure
}

func TestASaveThatSucceedsCompletesAnUpgradeThatHadToWait(t *testing.T) {
	c := newCounting(t)
	c.Crash()
	_, body, _ := bytes.Cut(c.Stored, []byte("\n"))
	c.Stored = fmt.Appendf(nil, "ringshard 2 %016x\n%s", xxhash.Sum64(body), body)
	c.SetHook(func(call faults.Call, do func() error) error {
		if call.Name == "save" {
			return backend.ErrNoSpace
		}
		return do()
	})
	assert.Is(t, c.Reopen(), nil)
	assert.Is(t, c.Upgrade(t.Context()), backend.ErrNoSpace)
	assert.Equal(t, c.Upgraded(), false)
	c.SetHook(nil)
	assert.Is(t, c.checkpoint(), nil)
	assert.Equal(t, c.Upgraded(), true)
}
