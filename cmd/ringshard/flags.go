package main

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ringshard/ringshard/shard"
	"github.com/ringshard/ringshard/store"
)

// A size is a flag such as 50MB, 64MiB or, for a rate, 50MB/s.
type size int64

func (s *size) Set(text string) error {
	n, err := humanize.ParseBytes(strings.TrimSuffix(text, "/s"))
	if err != nil || n > math.MaxInt64 || (n == 0 && strings.ContainsAny(text, "123456789")) {
		return errors.New("give a size such as 500KB, 50MB or 1GiB")
	}
	*s = size(n)
	return nil
}

func (s *size) String() string { return fmt.Sprint(int64(*s)) }
func (*size) Type() string     { return "size" }

// A choice is a flag with a few values.
type choice struct {
	value   *string
	allowed []string
}

func (c choice) Set(text string) error {
	if !slices.Contains(c.allowed, text) {
		return fmt.Errorf("use one of %s", strings.Join(c.allowed, ", "))
	}
	*c.value = text
	return nil
}

func (c choice) String() string { return *c.value }
func (choice) Type() string     { return "name" }

func choiceFlag(c *cobra.Command, value *string, name, usage string, allowed ...string) {
	c.Flags().Var(choice{value, allowed}, name, usage+": "+strings.Join(allowed, ", "))
	_ = c.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(allowed, cobra.ShellCompDirectiveNoFileComp)) // the flag is new
}

// A singleValue is a flag that takes no second value.
type singleValue struct {
	pflag.Value
	set bool
}

func (s *singleValue) Set(text string) error {
	if s.set && text != s.String() {
		return fmt.Errorf("it is %q already, and takes only one value", s.String())
	}
	s.set = true
	return s.Value.Set(text)
}

// onlyOnce is for the flags that select data. If their last use won, as that of
// other flags does, what the earlier ones named would be left out without a word.
func onlyOnce(c *cobra.Command, names ...string) {
	for _, name := range names {
		flag := c.Flags().Lookup(name)
		flag.Value = &singleValue{Value: flag.Value}
	}
}

// engineFlag leaves out "memory", whose data would end with the command.
func engineFlag(c *cobra.Command, engine *string) {
	choiceFlag(c, engine, "engine", "the engine of new buckets in folders", "bolt", "badger", "pebble")
}

func placeFlags(c *cobra.Command, engine *string, locations *[]string) {
	engineFlag(c, engine)
	c.Flags().StringArrayVar(locations, "location", nil, "a `folder` or server URL for new buckets, which go to each in turn (repeatable)")
}

// shapeFlags describe a new store. Buckets and tokens are the words for their defaults.
func shapeFlags(c *cobra.Command, o *store.Options, buckets, tokens string) {
	c.Flags().IntVar(&o.Buckets, "buckets", 0, "the size of the ring, B (default "+buckets+")")
	c.Flags().IntVar(&o.Window, "window", 0, "how many buckets take writes until the spread, C (default all)")
	c.Flags().IntVar(&o.First, "first", 0, "the window's first bucket, f")
	c.Flags().IntVar(&o.Tokens, "tokens", 0, "how many groups keys are hashed into, T (default "+tokens+")")
	c.Flags().StringVar(&o.Separator, "separator", "", "co-locate the keys that are alike up to this `text`")
	orderedFlag(c, o)
	placeFlags(c, &o.Engine, &o.Locations)
}

func orderedFlag(c *cobra.Command, o *store.Options) {
	c.Flags().BoolVar(&o.Ordered, "ordered", false, "keep each bucket in key order: short scans are fast, and moves read more")
}

// newShapeFlags describe a store that is made from an old one, whose shape is the default.
func newShapeFlags(c *cobra.Command, o *store.Options, asBefore string) {
	shapeFlags(c, o, asBefore, asBefore)
	c.Flags().BoolVar(&o.Unordered, "unordered", false, "turn an ordered store into one of the default layout")
}

func keepExpiredFlag(c *cobra.Command, o *store.Options) {
	c.Flags().BoolVar(&o.KeepExpired, "keep-expired", false, "bring back, with no expiry, the keys that were alive then and have expired since")
}

func checkCount(buckets int) error {
	if buckets < 1 || buckets > store.MaxBuckets {
		return misuse("%d buckets: use 1 to %d", buckets, store.MaxBuckets)
	}
	return nil
}

// checkShape reports a ring that cannot be as wrong usage.
func checkShape(c *cobra.Command, o *store.Options) error {
	ring := shard.Ring{Buckets: o.Buckets, Window: o.Window, First: o.First}
	if !c.Flags().Changed("buckets") {
		ring.Buckets = cmp.Or(o.Buckets, 8)
	}
	if !c.Flags().Changed("window") {
		ring.Window = cmp.Or(o.Window, ring.Buckets)
	}
	if err := checkCount(ring.Buckets); err != nil {
		return err
	}
	if err := ring.Validate(); err != nil {
		return usageError{err}
	}
	return nil
}

// checkNewShape is checkShape where the number of buckets may be that of an old store.
func checkNewShape(c *cobra.Command, o *store.Options) error {
	if o.Ordered && o.Unordered {
		return misuse("use --ordered or --unordered, not both")
	}
	o.Unordered = o.Unordered || (c.Flags().Changed("ordered") && !o.Ordered) // --ordered=false
	if !c.Flags().Changed("buckets") {
		return nil
	}
	return checkShape(c, o)
}
