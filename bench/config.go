package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/ringshard/ringshard/shard"
	"github.com/ringshard/ringshard/store"
)

// The exported fields go into the results.
type config struct {
	Engines    []string      `json:"engines"`
	Window     int           `json:"window"`
	Buckets    int           `json:"buckets"`
	Expand     int           `json:"expand"`
	Strategy   string        `json:"strategy"`
	Keys       int           `json:"keys"`
	Value      int           `json:"value_bytes"`
	Readers    int           `json:"readers"`
	Writers    int           `json:"writers"`
	Reads      float64       `json:"read_share"`
	Zipfian    bool          `json:"zipfian"`
	Sequential bool          `json:"sequential"`
	Ordered    bool          `json:"ordered"`
	Rate       int64         `json:"rate"`
	Runs       int           `json:"runs"`
	Time       time.Duration `json:"time_ns"`
	Only       []string      `json:"only"`
	Counts     []int         `json:"disk_counts"`
	Delay      time.Duration `json:"delay_ns"`

	disks             []string // URLs among them may have passwords
	dir, out, profile string
	cold              []string
}

func listFlag(flags *flag.FlagSet, list *[]string, name, usage string, allowed []string) {
	usage = fmt.Sprintf("%s, as a `list` with commas: %s (default %s)", usage, strings.Join(allowed, ", "), strings.Join(*list, ","))
	flags.Func(name, usage, func(text string) error {
		*list = nil
		for item := range strings.SplitSeq(text, ",") {
			if !slices.Contains(allowed, item) || slices.Contains(*list, item) {
				return fmt.Errorf("use each of %s at most once", strings.Join(allowed, ", "))
			}
			*list = append(*list, item)
		}
		return nil
	})
}

func parse(args []string) (config, error) {
	c, flags := config{Engines: []string{"bolt"}, cold: []string{"bolt", "badger", "pebble"}}, flag.NewFlagSet("bench", flag.ContinueOnError)
	var names []string
	for _, e := range experiments {
		if names = append(names, e.name); e.regular {
			c.Only = append(c.Only, e.name)
		}
	}
	listFlag(flags, &c.Engines, "engines", "the engines of ringshard's buckets", []string{"bolt", "badger", "pebble", "postgres"})
	listFlag(flags, &c.Only, "only", "the experiments", names)
	listFlag(flags, &c.cold, "cold", "the engines whose stores the experiment size also walks with a cold cache", c.cold)
	flags.IntVar(&c.Window, "window", 3, "C, the buckets in use before the spread")
	flags.IntVar(&c.Buckets, "buckets", 8, "B, the buckets after the spread")
	flags.IntVar(&c.Expand, "expand", 12, "B′, the buckets to grow to")
	flags.StringVar(&c.Strategy, "strategy", "resize", "how to grow: resize, expand, or fresh to expand onto new buckets")
	flags.IntVar(&c.Keys, "keys", 200_000, "the number of keys")
	flags.IntVar(&c.Value, "value", 256, "the size of a value in `bytes`")
	flags.IntVar(&c.Readers, "readers", 8, "goroutines that only read")
	flags.IntVar(&c.Writers, "writers", 64, "goroutines that write, or read and write")
	flags.Float64Var(&c.Reads, "reads", 0.5, "the `share` of reads in the mixed load")
	flags.BoolVar(&c.Zipfian, "zipfian", false, "choose keys by Zipf's law, with exponent 0.99, not uniformly")
	flags.BoolVar(&c.Sequential, "sequential", false, "let keys ascend in the order in which they are loaded")
	flags.BoolVar(&c.Ordered, "ordered", false, "make ringshard's stores ordered")
	flags.Func("ycsb", "the YCSB `mix` A, B or C: Zipfian keys with 50%, 95% or 100% reads", func(mix string) error {
		if c.Reads, c.Zipfian = map[string]float64{"A": 0.5, "B": 0.95, "C": 1}[strings.ToUpper(mix)], true; c.Reads == 0 {
			return errors.New("use A, B or C")
		}
		return nil
	})
	flags.Func("rate", "the limit of live moves, as a `size` a second such as 50MB (default a quarter of their top speed)", func(text string) error {
		n, err := humanize.ParseBytes(text)
		c.Rate = int64(min(n, math.MaxInt64))
		return err
	})
	flags.IntVar(&c.Runs, "runs", 3, "how often to measure each figure")
	flags.DurationVar(&c.Time, "time", 750*time.Millisecond, "the length of each timed load")
	flags.Func("disk", "a `folder or URL` for the experiment disks; repeat it for each (default simulated disks)", func(place string) error {
		c.disks = append(c.disks, place)
		return nil
	})
	flags.Func("counts", "how many disks to compare, as a `list` with commas (default 2,4,8,16, or up to all that are given)", c.setCounts)
	flags.DurationVar(&c.Delay, "delay", 5*time.Millisecond, "what the experiment disks adds to a round trip to its own PostgreSQL")
	flags.StringVar(&c.dir, "dir", "", "the `folder` for the data, and so the disk to measure (default the temporary one)")
	flags.StringVar(&c.out, "out", "bench-results", "the `folder` for the results")
	flags.StringVar(&c.profile, "cpuprofile", "", "write a CPU profile to this `file`")
	if err := flags.Parse(args); err != nil {
		return c, err
	}
	if flags.NArg() > 0 {
		return c, fmt.Errorf("%q is no flag: see -help", flags.Arg(0))
	}
	if c.Counts == nil {
		most := cmp.Or(len(c.disks), 16)
		for count := min(2, most/2); count > 0 && count < most; count *= 2 {
			c.Counts = append(c.Counts, count)
		}
		c.Counts = append(c.Counts, most)
	}
	return c, c.validate()
}

func (c *config) setCounts(text string) error {
	c.Counts = nil
	for item := range strings.SplitSeq(text, ",") {
		count, err := strconv.Atoi(item)
		if err != nil || count < 1 {
			return errors.New("use numbers above 0, such as 2,16")
		}
		c.Counts = append(c.Counts, count)
	}
	c.Counts = slices.Compact(slices.Sorted(slices.Values(c.Counts)))
	return nil
}

func (c *config) validate() error {
	switch {
	case c.Expand <= c.Buckets || c.Expand > store.MaxBuckets:
		return fmt.Errorf("-expand %d: use more than -buckets %d, and at most %d", c.Expand, c.Buckets, store.MaxBuckets)
	case !slices.Contains([]string{"resize", "expand", "fresh"}, c.Strategy):
		return fmt.Errorf("-strategy %q: use resize, expand or fresh", c.Strategy)
	case slices.Max(c.Counts) > cmp.Or(len(c.disks), store.MaxBuckets/2):
		return fmt.Errorf("-counts %v: use at most %d, or give more with -disk", c.Counts, cmp.Or(len(c.disks), store.MaxBuckets/2))
	case len(c.disks) > 0 && !slices.Contains(c.Only, "disks"):
		return errors.New("-disk is for the experiment disks: add -only disks")
	case c.Delay < 0:
		return fmt.Errorf("-delay %v: use 0 or more", c.Delay)
	case c.Keys < 1000 || c.Keys > 100_000_000:
		return fmt.Errorf("-keys %d: use 1000 to 100000000", c.Keys)
	case c.Value < stampSize || c.Value > 1<<20:
		return fmt.Errorf("-value %d: use %d to %d", c.Value, stampSize, 1<<20)
	case !(c.Reads >= 0 && c.Reads <= 1):
		return fmt.Errorf("-reads %v: use 0 to 1", c.Reads)
	case min(c.Readers, c.Writers, c.Runs) < 1 || max(c.Readers, c.Writers) > 10_000 || c.Time <= 0:
		return errors.New("-readers, -writers, -runs and -time must be above 0, and the first two at most 10000")
	}
	return shard.Ring{Buckets: c.Buckets, Window: c.Window}.Validate()
}
