package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/ringshard/ringshard/store"
)

// A database is ringshard or a peer. Every write is durable when it returns, and
// every value is the caller's.
type database interface {
	load(ctx context.Context, entries iter.Seq2[store.Entry, error]) error
	get(ctx context.Context, key []byte) ([]byte, error)
	put(ctx context.Context, key, value []byte) error
	// drain does the work that writes have put off.
	drain(ctx context.Context) error
	each(ctx context.Context, visit func(key, value []byte) error) error
	close() error
}

// A subject is a database under a name in the results, with what it should hold.
type subject struct {
	database
	name   string
	engine string // empty for a peer
	path   string
	ledger *ledger
}

// subjects are checked, closed and removed together.
type subjects []subject

// newPath returns a place for one more database.
func (b *bench) newPath() string {
	b.names++
	return filepath.Join(b.work, fmt.Sprint(b.names))
}

// finish checks the data, unless the experiment has failed already.
func (all *subjects) finish(ctx context.Context, err *error) {
	for _, s := range *all {
		if *err == nil {
			*err = s.wrap(s.ledger.check(func(visit func(key, value []byte) error) error { return s.each(ctx, visit) }))
		}
		*err = errors.Join(*err, s.wrap(s.close()), os.RemoveAll(s.path))
	}
}

func (s subject) wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", s.name, err)
}

// An opener makes an empty subject.
type opener func(context.Context, *dataset) (subject, error)

// fill opens and loads subjects. Peers get their keys sorted, which packs them best.
func (all *subjects) fill(ctx context.Context, d *dataset, openers ...opener) error {
	for _, open := range openers {
		s, err := open(ctx, d)
		if err != nil {
			return err
		}
		*all = append(*all, s)
		if err := errors.Join(s.load(ctx, d.entries(s.engine == "")), s.drain(ctx)); err != nil {
			return s.wrap(err)
		}
	}
	return nil
}

// A client is one goroutine's state.
type client struct {
	subject
	random     *rand.Rand
	key, value []byte
}

var clients atomic.Uint64

func (s subject) client() *client {
	return &client{subject: s, random: rand.New(rand.NewPCG(clients.Add(1), 0))}
}

// do reads or writes one key.
func (c *client) do(ctx context.Context, read bool) error {
	i := c.ledger.pick(c.random)
	if c.key = c.ledger.key(c.key[:0], i); read {
		value, err := c.get(ctx, c.key)
		if err == nil && (len(value) != c.ledger.valueSize || int(binary.BigEndian.Uint32(value)) != i) {
			return fmt.Errorf("%q has another key's value", c.key)
		}
		return err
	}
	version, alone := c.ledger.begin(i)
	c.value = c.ledger.value(c.value[:0], i, version)
	err := c.put(ctx, c.key, c.value)
	c.ledger.end(i, version, alone)
	return err
}

// throughput returns the operations a second of clients that never pause. The time includes the drain.
func (s subject) throughput(ctx context.Context, clients int, reads float64, length time.Duration) (float64, error) {
	var over atomic.Bool
	var total atomic.Int64
	seconds, err := timed(func() error {
		defer time.AfterFunc(length, func() { over.Store(true) }).Stop()
		var group errgroup.Group
		for range clients {
			group.Go(func() (err error) {
				c, n := s.client(), int64(0)
				for ; err == nil && (n == 0 || !over.Load()); n++ {
					err = c.do(ctx, c.random.Float64() < reads)
				}
				total.Add(n)
				return err
			})
		}
		return errors.Join(group.Wait(), s.drain(ctx), ctx.Err())
	})
	return float64(total.Load()) / seconds, s.wrap(err)
}

// lastBusy is how many processors the last call of timed kept busy, or 0 if the system does not tell.
var lastBusy float64

// timed starts work without the garbage and the background work of what came before.
func timed(work func() error) (seconds float64, err error) {
	runtime.GC()
	awaitQuiet()
	start, used := time.Now(), processorTime()
	err = work()
	seconds = time.Since(start).Seconds()
	lastBusy = (processorTime() - used).Seconds() / seconds
	return seconds, err
}

// repeated returns how many items a second work handles, over at least length.
func repeated(ctx context.Context, length time.Duration, work func() (items int, err error)) (float64, error) {
	total := 0
	seconds, err := timed(func() error {
		for start := time.Now(); total == 0 || time.Since(start) < length; {
			n, err := work()
			if total += n; err != nil || ctx.Err() != nil {
				return errors.Join(err, ctx.Err())
			}
		}
		return nil
	})
	return float64(total) / seconds, err
}
