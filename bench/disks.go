package main

// The experiment on how speed grows with the number of disks.

import (
	"context"
	"errors"
	"fmt"
	"image/color"
	"io"
	"slices"

	"golang.org/x/sync/errgroup"
	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg/draw"

	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// A scaling is the lines of the chart: for each job, its median time on each number of disks.
type scaling struct {
	Kind   string `json:"kind"`
	Counts []int  `json:"counts"`
	Jobs   []*job `json:"jobs"`
}

// A job is one thing that is timed, with its seconds by the number of disks.
type job struct {
	Name    string            `json:"name"`
	Move    bool              `json:"move"`
	Seconds map[int][]float64 `json:"seconds"`
}

// A trial is the stores of one run on some number of disks.
type trial struct {
	*bench
	rack  *rack
	count int
}

func (b *bench) onDisks(ctx context.Context) (err error) {
	r, err := b.newRack()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.close()) }()
	b.results.Scaling = &scaling{Kind: r.kind, Counts: b.Counts}
	for range b.Runs {
		for _, count := range b.Counts {
			t := trial{b, r, count}
			if err := t.withStore(ctx, t.serveAndDouble); err != nil {
				return err
			}
			if err := t.withStore(ctx, t.loadAndExpand); err != nil {
				return err
			}
		}
	}
	return nil
}

// withStore lends out a new store with a bucket on each disk, and then checks its data.
func (t trial) withStore(ctx context.Context, use func(context.Context, subject) error) (err error) {
	path := t.newPath()
	defer func() { err = errors.Join(err, t.rack.clear(path)) }()
	o := store.Options{Buckets: t.count, Locations: t.rack.locations(path, 0, t.count), Ordered: t.Ordered}
	s, err := openRingshard(ctx, t.rack.engine, path, path, o, t.data)
	if err != nil {
		return err
	}
	defer (&subjects{s}).finish(ctx, &err)
	return errors.Join(use(ctx, s), t.rack.vacate(ctx, s.store(), path))
}

func (t trial) serveAndDouble(ctx context.Context, s subject) error {
	for _, step := range []struct {
		id, name string
		work     func() error
	}{
		{"Write", "Writes, with their checkpoint", func() error { return t.writeAll(ctx, s) }},
		{"Verify", "Verify", func() error { _, err := s.store().Verify(ctx); return err }},
		{"Backup", "Backup", func() error { return s.store().Backup(ctx, io.Discard) }},
		{"Scan", "Scan", func() error { return scanAll(ctx, s.store()) }},
	} {
		seconds, err := timed(step.work)
		if err != nil {
			return err
		}
		t.note(step.id, job{Name: step.name}, int64(t.Keys), seconds)
	}
	return t.double(ctx, s, "DoubleInPlace", "Doubling the buckets on the same disks", nil)
}

func (t trial) loadAndExpand(ctx context.Context, s subject) error {
	entries := t.data.entries(false)
	seconds, err := timed(func() error { return errors.Join(s.load(ctx, entries), s.drain(ctx)) })
	if err != nil {
		return err
	}
	t.note("Load", job{Name: "Load"}, int64(t.Keys), seconds)
	if 2*t.count > len(t.rack.places) {
		return nil
	}
	return t.double(ctx, s, "DoubleOntoNew", "Doubling the buckets onto new disks", t.rack.locations(s.path, t.count, 2*t.count))
}

// writeAll writes every key once, in batches from a few goroutines, and waits for the checkpoint.
func (t trial) writeAll(ctx context.Context, s subject) error {
	const writers, batchSize = 8, 500
	var group errgroup.Group
	group.SetLimit(writers)
	for first := 0; first < t.Keys; first += batchSize {
		group.Go(func() error {
			var batch store.Batch
			for i := first; i < min(first+batchSize, t.Keys); i++ {
				batch.Put(t.data.key(nil, i), t.data.value(nil, i, 0))
			}
			return s.store().Write(ctx, &batch)
		})
	}
	return errors.Join(group.Wait(), s.drain(ctx))
}

func scanAll(ctx context.Context, s *store.Store) error {
	for _, err := range s.Scan(ctx, store.Range{}) {
		if err != nil {
			return err
		}
	}
	return nil
}

// double times a move to twice the buckets. Only a simulated disk can tell how long it has worked.
func (t trial) double(ctx context.Context, s subject, id, name string, locations []string) error {
	simulation := t.rack.simulation
	if simulation != nil {
		simulation.busiest()
	}
	var report rebalance.Report
	seconds, err := timed(func() (err error) {
		move := rebalance.Move{Kind: rebalance.Expand, Buckets: 2 * t.count}
		report, err = s.store().Rebalance(ctx, move, &rebalance.Options{Locations: locations})
		return err
	})
	if err != nil {
		return err
	}
	t.note(id, job{Name: name, Move: true}, report.Keys, seconds)
	if simulation != nil {
		f := figure{"Disks" + id + "Slack", name + ": its time, against the work of the busiest simulated disk", "times"}
		t.results.add(f, t.subject(), false, seconds/simulation.busiest().Seconds())
	}
	return nil
}

func (t trial) subject() string { return fmt.Sprint(t.count, " disks") }

// note adds a job's time to the table, where the most disks are compared with all others, and to the chart.
func (t trial) note(id string, j job, keys int64, seconds float64) {
	f := figure{"Disks" + id, fmt.Sprintf("%s (%s)", j.Name, t.rack.kind), "keys/s"}
	t.results.add(f, t.subject(), t.count == slices.Max(t.Counts), float64(keys)/seconds)

	chart := t.results.Scaling
	i := slices.IndexFunc(chart.Jobs, func(other *job) bool { return other.Name == j.Name })
	if i < 0 {
		j.Seconds = map[int][]float64{}
		i, chart.Jobs = len(chart.Jobs), append(chart.Jobs, &j)
	}
	chart.Jobs[i].Seconds[t.count] = append(chart.Jobs[i].Seconds[t.count], seconds)
}

// drawScaling draws the throughput of each job, and below that the time of each move.
func drawScaling(s *scaling, keys int) ([]byte, error) {
	inks := []color.Color{
		blue, orange, color.RGBA{0x00, 0x9e, 0x73, 0xff}, color.RGBA{0xcc, 0x79, 0xa7, 0xff}, color.Black,
	}
	top := newPlot("Speed against the number of "+s.Kind, "", "thousand keys/s")
	bottom := newPlot("", s.Kind, "seconds")
	top.Y.Scale, top.Y.Tick.Marker = plot.LogScale{}, plot.LogTicks{Prec: -1}
	drawn := map[*plot.Plot]int{}
	for _, j := range s.Jobs {
		p := top
		if j.Move {
			p = bottom
		}
		var xys plotter.XYs
		for _, count := range s.Counts {
			if times := j.Seconds[count]; len(times) > 0 && j.Move {
				xys = append(xys, plotter.XY{X: float64(count), Y: median(times)})
			} else if len(times) > 0 {
				xys = append(xys, plotter.XY{X: float64(count), Y: float64(keys) / 1000 / median(times)})
			}
		}
		line, points, err := plotter.NewLinePoints(xys)
		if err != nil {
			return nil, err
		}
		ink := inks[drawn[p]%len(inks)]
		line.Color, line.Width, points.Color, points.Shape = ink, 1.5, ink, draw.CircleGlyph{}
		p.Add(line, points)
		p.Legend.Add(j.Name, line)
		drawn[p]++
	}
	var ticks plot.ConstantTicks
	for _, count := range s.Counts {
		ticks = append(ticks, plot.Tick{Value: float64(count), Label: fmt.Sprint(count)})
	}
	for _, p := range []*plot.Plot{top, bottom} {
		p.X.Scale, p.X.Tick.Marker, p.Legend.Top = plot.LogScale{}, ticks, true
		p.X.Min, p.X.Max = float64(s.Counts[0])/1.1, float64(slices.Max(s.Counts))*1.1
	}
	top.Legend.Left, top.Y.Min, top.Y.Max = true, top.Y.Min/1.5, top.Y.Max*8 // room for the legend
	bottom.Y.Min, bottom.Y.Max = 0, bottom.Y.Max*1.1
	return render([][]*plot.Plot{{top}, {bottom}}, 520)
}
