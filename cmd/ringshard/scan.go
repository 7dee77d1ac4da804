package main

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/cmd/ringshard/internal/transfer"
	"github.com/ringshard/ringshard/internal/admin/dataview"
	"github.com/ringshard/ringshard/store"
)

// A listing is the entries that scan and export select.
type listing struct {
	bounds
	after, order       string
	keysOnly, snapshot bool
	limit              uint64
}

var orders = map[string]store.Order{"key": store.KeyOrder, "reverse": store.ReverseKeyOrder, "storage": store.StorageOrder}

func (l *listing) flags(c *cobra.Command) {
	l.bounds.flags(c, "only this `key` or ID and those above")
	choiceFlag(c, &l.order, "order", "the order", "key", "reverse", "storage")
	onlyOnce(c, "prefix")
}

// each is the view's Scan of what the flags select.
func (l *listing) each(ctx context.Context, v dataview.View, visit func(store.Item) error) (more string, err error) {
	r, err := l.keyRange()
	if err != nil {
		return "", err
	}
	r.Order, r.KeysOnly, r.After = orders[l.order], l.keysOnly, l.after
	if _, err := dataview.FirstID(r); v.Records() && err != nil {
		return "", usageError{err}
	}
	return v.Scan(ctx, dataview.Query{Range: r, Limit: l.limit, Snapshot: l.snapshot}, visit)
}

// export returns the number of entries.
func (l *listing) export(ctx context.Context, v dataview.View, w io.Writer) (int64, error) {
	out := transfer.NewExporter(w)
	if _, err := l.each(ctx, v, out.Add); err != nil {
		return 0, errors.Join(err, out.Flush())
	}
	return out.End()
}

func (l *listing) write(ctx context.Context, v dataview.View, w io.Writer, asJSON bool) error {
	var line []byte
	more, err := l.each(ctx, v, func(item store.Item) error {
		if asJSON {
			if line = transfer.AppendField(append(line[:0], '{'), "key", item.Key); !l.keysOnly {
				line = transfer.AppendField(append(line, ','), "value", item.Value)
			}
			line = append(transfer.AppendExpiry(line, item.Expires), '}')
		} else if line = append(line[:0], termfmt.Escape(item.Key)...); !l.keysOnly {
			line = append(append(line, '\t'), termfmt.Escape(item.Value)...)
		}
		line = append(line, '\n')
		_, err := w.Write(line)
		return err
	})
	if more != "" && v.Records() {
		note("there is more: go on with --start %s", more)
	} else if more != "" {
		note("there is more: go on with --after %s", more)
	}
	return err
}

func (a *app) scan() *cobra.Command {
	l := listing{order: "key"}
	c := verb("scan STORE", "List keys and values", "Each line has a key, a tab and the value, with backslash escapes for what is not printable.",
		"ringshard scan data --prefix user/ --limit 20\nringshard scan data --keys-only --order storage",
		func(ctx context.Context, args []string) error {
			return a.data(ctx, args[0], reading, func(v dataview.View) error {
				return buffered(os.Stdout, func(w io.Writer) error {
					return l.write(ctx, v, w, a.json)
				})
			})
		})
	l.flags(c)
	c.Flags().BoolVar(&l.keysOnly, "keys-only", false, "leave the values out")
	c.Flags().Uint64Var(&l.limit, "limit", 0, "stop after this many")
	c.Flags().StringVar(&l.after, "after", "", "go on from the `cursor` that --limit printed")
	return c
}

func (a *app) export() *cobra.Command {
	l := listing{order: "storage", snapshot: true}
	var force bool
	c := verb("export STORE [FILE]", "Write the keys and values of one instant as JSON Lines",
		`Each line is {"key":…,"value":…}. Bytes that are not plain text go in "key_base64"
or "value_base64", and a key that expires has its time in "key_expires". The first line
also has "export_start" and the last "export_end", by which import tells whether it is
whole. Without FILE, it goes to standard output.`,
		"ringshard export data data.jsonl\nringshard export data --prefix user/ | ringshard import users -",
		func(ctx context.Context, args []string) error {
			path := append(args, "-")[1]
			return a.data(ctx, args[0], reading, func(v dataview.View) error {
				var n int64
				err := output(path, args[0], force, func(w io.Writer) (err error) {
					n, err = l.export(ctx, v, w)
					return err
				})
				if err != nil || path == "-" {
					return err
				}
				return result(a, map[string]int64{"entries": n}, func(p *page) { p.line("exported %s", termfmt.Count(n, "entry")) })
			})
		})
	l.flags(c)
	c.Flags().BoolVar(&force, "force", false, "replace FILE if it exists")
	return c
}
