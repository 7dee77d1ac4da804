package main

// The experiment on moves under load.

import (
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

// A sample is one operation. Its latency counts from when it was due, so a stall
// shows in all that queue behind it.
type sample struct {
	due, latency time.Duration
	read         bool
}

// A span is the time of one move.
type span struct {
	Name  string  `json:"name"`
	Start float64 `json:"start_s"`
	End   float64 `json:"end_s"`
}

// A point sums up an interval: the operations that ended in it, and the latency of those due in it.
type point struct {
	Time       float64 `json:"time_s"`
	Throughput float64 `json:"ops_per_s"`
	GetP99     float64 `json:"get_p99_ms"`
	PutP99     float64 `json:"put_p99_ms"`
}

type timeline struct {
	Engine   string  `json:"engine"`
	Arrivals float64 `json:"arrivals_per_s"`
	Moves    []span  `json:"moves"`
	Points   []point `json:"points"`
}

func (b *bench) live(ctx context.Context) error {
	for i, engine := range b.Engines {
		arrivals, rates, err := b.calibrate(ctx, engine)
		if err != nil {
			return err
		}
		for run := range b.Runs {
			var moves []span
			samples, err := b.underLoad(ctx, engine, arrivals, func(s subject, start time.Time) (err error) {
				moves, err = b.liveMoves(ctx, s, start, rates)
				return err
			})
			if err != nil {
				return err
			}
			// The same stretches of a run without moves have the same checkpoints in them.
			calm, err := b.underLoad(ctx, engine, arrivals, func(subject, time.Time) error {
				return rest(ctx, time.Duration(moves[1].End*float64(time.Second)))
			})
			if err != nil {
				return err
			}
			b.addLatencies(engine, during(moves, samples), during(moves, calm))
			if i == 0 && run == 0 {
				b.results.Timeline = &timeline{engine, arrivals, moves, points(samples)}
			}
		}
	}
	return nil
}

// calibrate returns a quarter of the peak load, and of each move's top speed.
func (b *bench) calibrate(ctx context.Context, engine string) (arrivals float64, rates [2]int64, err error) {
	if rates = [2]int64{b.Rate, b.Rate}; b.Rate == 0 {
		moves, _, err := b.bothMoves(ctx, engine, b.data)
		if err != nil {
			return 0, rates, err
		}
		for i, m := range moves {
			rates[i] = int64(float64(m.Bytes) / m.seconds / 4)
		}
	}
	s, err := b.unspread(ctx, engine, b.data)
	if err != nil {
		return 0, rates, err
	}
	defer (&subjects{s}).finish(ctx, &err)
	peak, err := s.throughput(ctx, b.Writers, b.Reads, b.Time)
	return peak / 4, rates, err
}

// underLoad runs work on a new store, while operations arrive at a fixed rate.
func (b *bench) underLoad(ctx context.Context, engine string, arrivals float64, work func(s subject, start time.Time) error) (samples []sample, err error) {
	s, err := b.unspread(ctx, engine, b.data)
	if err != nil {
		return nil, err
	}
	defer (&subjects{s}).finish(ctx, &err)
	runtime.GC()
	start := time.Now()
	stop := b.arrive(ctx, s, start, arrivals)
	failure := work(s, start)
	samples, err = stop()
	return samples, errors.Join(err, failure)
}

func rest(ctx context.Context, length time.Duration) error {
	select {
	case <-time.After(length):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// liveMoves spreads and grows, with rests before, between and after.
func (b *bench) liveMoves(ctx context.Context, s subject, start time.Time, rates [2]int64) (moves []span, err error) {
	for i, move := range b.moves() {
		if err := rest(ctx, b.Time); err != nil {
			return nil, err
		}
		began := time.Since(start)
		move.options.Rate = rates[i]
		if _, err := s.store().Rebalance(ctx, move.Move, &move.options); err != nil {
			return nil, err
		}
		moves = append(moves, span{move.String(), began.Seconds(), time.Since(start).Seconds()})
	}
	return moves, rest(ctx, b.Time)
}

// arrive starts operations at a fixed rate. Reads and writes have their own
// clients, so that neither waits for the other.
func (b *bench) arrive(ctx context.Context, s subject, start time.Time, rate float64) (stop func() ([]sample, error)) {
	var group errgroup.Group
	var mu sync.Mutex
	var all [][]sample
	queues := map[bool]chan time.Duration{}
	for read, clients := range map[bool]int{true: b.Readers, false: b.Writers} {
		queue := make(chan time.Duration, 1<<20)
		queues[read] = queue
		for range clients {
			group.Go(func() (err error) {
				var samples []sample
				c := s.client()
				for due := range queue {
					if err == nil {
						err = c.do(ctx, read)
						samples = append(samples, sample{due, time.Since(start) - due, read})
					}
				}
				mu.Lock()
				defer mu.Unlock()
				all = append(all, samples)
				return err
			})
		}
	}
	ticking, stopTicking := context.WithCancel(ctx)
	group.Go(func() error {
		defer close(queues[true])
		defer close(queues[false])
		for n, random := 0.0, s.client().random; ticking.Err() == nil; n++ {
			due := time.Duration(n / rate * float64(time.Second))
			time.Sleep(due - time.Since(start))
			queues[random.Float64() < b.Reads] <- due
		}
		return nil
	})
	return func() ([]sample, error) {
		stopTicking()
		err := group.Wait()
		return slices.Concat(all...), err
	}
}

// p99 returns milliseconds, or 0 if there is no sample of the kind.
func p99(samples []sample, read bool) float64 {
	var latencies []time.Duration
	for _, s := range samples {
		if s.read == read {
			latencies = append(latencies, s.latency)
		}
	}
	if len(latencies) == 0 {
		return 0
	}
	slices.Sort(latencies)
	return latencies[len(latencies)*99/100].Seconds() * 1000
}

// during returns the samples that were due in any of the spans.
func during(spans []span, samples []sample) []sample {
	return slices.DeleteFunc(slices.Clone(samples), func(s sample) bool {
		return !slices.ContainsFunc(spans, func(m span) bool { return m.Start <= s.due.Seconds() && s.due.Seconds() < m.End })
	})
}

func (b *bench) addLatencies(engine string, withMoves, without []sample) {
	for _, op := range []string{"Get", "Put"} {
		f := figure{op + "P99/" + engine, "p99 of " + op + " at a quarter of peak load, on " + engine, "ms"}
		if moving, resting := p99(withMoves, op == "Get"), p99(without, op == "Get"); moving > 0 && resting > 0 {
			b.results.add(f, "during the moves", true, moving)
			b.results.add(f, "no move", false, resting)
		}
	}
}

func points(samples []sample) []point {
	const intervals = 100
	var last time.Duration
	for _, s := range samples {
		last = max(last, s.due)
	}
	width := last/intervals + 1
	due, all := make([][]sample, intervals), make([]point, intervals)
	for _, s := range samples {
		due[s.due/width] = append(due[s.due/width], s)
		if i := (s.due + s.latency) / width; i < intervals {
			all[i].Throughput += 1 / width.Seconds()
		}
	}
	for i := range all {
		all[i].Time, all[i].GetP99, all[i].PutP99 = (float64(i)+0.5)*width.Seconds(), p99(due[i], true), p99(due[i], false)
	}
	return all
}
