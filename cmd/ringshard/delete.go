package main

import (
	"bytes"
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/internal/admin/dataview"
	"github.com/ringshard/ringshard/store"
)

// A deletion is what the flags of delete select.
type deletion struct {
	bounds
	all, dryRun bool
}

var boundFlags = []string{"prefix", "start", "end"}

func (a *app) delete() (c *cobra.Command) {
	var d deletion
	c = verb("delete STORE [KEY]", "Remove a key, if it is there, or all keys in a range",
		"A range goes all at once, however many keys it has. An empty bound is refused, since an\nunset shell variable would widen the range: only --all removes every key.",
		"ringshard delete data greeting\nringshard delete data --prefix session/ --dry-run\nringshard delete data --start log/2024 --end log/2025",
		func(ctx context.Context, args []string) error {
			ranged := slices.ContainsFunc(boundFlags, c.Flags().Changed)
			switch hasKey := len(args) > 1; {
			case hasKey && (ranged || d.all || d.dryRun):
				return misuse("give a KEY, or a range with --prefix, --start, --end, --all and --dry-run, not both")
			case hasKey:
				return a.data(ctx, args[0], writing, func(v dataview.View) error {
					return d.onKey(v, args[1], func(key []byte) error { return v.Delete(ctx, key) })
				})
			case ranged == d.all:
				return misuse("say what to delete: a KEY, a range with --prefix, --start and --end, or else --all")
			}
			r, err := d.checkedRange(c)
			if err != nil {
				return err
			}
			if d.dryRun {
				return a.data(ctx, args[0], reading, func(v dataview.View) error { return a.countDeletion(ctx, v, r) })
			}
			return a.data(ctx, args[0], writing, func(v dataview.View) error { return v.DeleteRange(ctx, r) })
		})
	d.flags(c, "only this `key` and those above")
	c.Flags().BoolVar(&d.all, "all", false, "every key in the store")
	c.Flags().BoolVar(&d.dryRun, "dry-run", false, "count the keys in the range, and change nothing")
	onlyOnce(c, boundFlags...)
	return c
}

// checkedRange refuses the bounds that are more likely a slip than meant.
func (d *deletion) checkedRange(c *cobra.Command) (store.Range, error) {
	for _, name := range boundFlags {
		if flag := c.Flags().Lookup(name); flag.Changed && flag.Value.String() == "" {
			return store.Range{}, misuse("--%s is empty, so it would spare no key: give it a value, or use --all to delete every key", name)
		}
	}
	r, err := d.keyRange()
	if err == nil && len(r.End) > 0 && bytes.Compare(r.Start, r.End) >= 0 {
		err = misuse("--start %.100q is not below --end %.100q, so the range has no key", r.Start, r.End)
	}
	return r, err
}

func (a *app) countDeletion(ctx context.Context, v dataview.View, r store.Range) error {
	if v.Records() {
		return dataview.ErrRangeOfRecords
	}
	var keys int64
	r.KeysOnly = true
	if _, err := v.Scan(ctx, dataview.Query{Range: r}, func(store.Item) error { keys++; return nil }); err != nil {
		return err
	}
	return result(a, map[string]int64{"keys": keys}, func(p *page) { p.line("would delete %s", termfmt.Count(keys, "key")) })
}
