package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/cmd/ringshard/internal/transfer"
	"github.com/ringshard/ringshard/store"
)

// A listing is the entries that scan and export select.
type listing struct {
	keyForm
	prefix, start, end, after string
	order                     string
	keysOnly                  bool
	limit                     uint64
}

var orders = map[string]store.Order{"key": store.KeyOrder, "reverse": store.ReverseKeyOrder, "storage": store.StorageOrder}

func (l *listing) flags(c *cobra.Command) {
	c.Flags().StringVar(&l.prefix, "prefix", "", "only keys with this `prefix`")
	c.Flags().StringVar(&l.start, "start", "", "only this `key` or ID and those above")
	c.Flags().StringVar(&l.end, "end", "", "only keys below this `key`")
	choiceFlag(c, &l.order, "order", "the order", "key", "reverse", "storage")
	onlyOnce(c, "prefix")
	l.flag(c)
}

// entries gives a record its ID, in decimal, as its key.
func (l *listing) entries(ctx context.Context, s opened) (iter.Seq2[store.Entry, error], error) {
	if s.records == nil {
		prefix, err1 := l.key(l.prefix)
		start, err2 := l.key(l.start)
		end, err3 := l.key(l.end)
		return s.keys.Scan(ctx, store.Range{Prefix: prefix, Start: start, End: end, Order: orders[l.order], KeysOnly: l.keysOnly, After: l.after}), cmp.Or(err1, err2, err3)
	}
	if l.prefix != "" || l.end != "" || l.after != "" || l.order == "reverse" {
		return nil, misuse("records come in ID order: only --start and --limit select among them")
	}
	from, err := parseID(cmp.Or(l.start, "0"))
	return func(yield func(store.Entry, error) bool) {
		for r, err := range s.records.Scan(ctx, from) {
			if !yield(store.Entry{Key: fmt.Append(nil, r.ID), Value: r.Value}, err) {
				return
			}
		}
	}, err
}

// export returns the number of entries.
func (l *listing) export(ctx context.Context, s opened, w io.Writer) (int64, error) {
	entries, err := l.entries(ctx, s)
	if err != nil {
		return 0, err
	}
	out := transfer.NewExporter(w)
	for e, err := range entries {
		if err != nil {
			return 0, errors.Join(err, out.Flush())
		}
		if err := out.Add(e.Key, e.Value); err != nil {
			return 0, err
		}
	}
	return out.End()
}

func (l *listing) write(ctx context.Context, s opened, w io.Writer, asJSON bool) error {
	entries, err := l.entries(ctx, s)
	if err != nil {
		return err
	}
	var n uint64
	var line, last []byte
	for e, err := range entries {
		switch {
		case err != nil:
			return err
		case n > 0 && n == l.limit && s.records != nil:
			note("there is more: go on with --start %s", e.Key)
			return nil
		case n > 0 && n == l.limit:
			note("there is more: go on with --after %s", s.keys.Cursor(last))
			return nil
		case asJSON:
			if line = transfer.AppendField(append(line[:0], '{'), "key", e.Key); !l.keysOnly {
				line = transfer.AppendField(append(line, ','), "value", e.Value)
			}
			line = append(line, '}')
		default:
			if line = append(line[:0], termfmt.Escape(e.Key)...); !l.keysOnly {
				line = append(append(line, '\t'), termfmt.Escape(e.Value)...)
			}
		}
		line = append(line, '\n')
		if _, err := w.Write(line); err != nil {
			return err
		}
		n, last = n+1, e.Key
	}
	return nil
}

func (a *app) scan() *cobra.Command {
	l := listing{order: "key"}
	c := verb("scan STORE", "List keys and values", "Each line has a key, a tab and the value, with backslash escapes for what is not printable.",
		"ringshard scan data --prefix user/ --limit 20\nringshard scan data --keys-only --order storage",
		func(ctx context.Context, args []string) error {
			return a.with(ctx, args[0], reading, func(s opened) error {
				return buffered(os.Stdout, func(w io.Writer) error {
					return l.write(ctx, s, w, a.json)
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
	l := listing{order: "storage"}
	var force bool
	c := verb("export STORE [FILE]", "Write keys and values as JSON Lines",
		`Each line is {"key":…,"value":…}. Bytes that are not plain text go in "key_base64"
or "value_base64". The first line also has "export_start" and the last "export_end",
by which import tells whether it is whole. Without FILE, it goes to standard output.`,
		"ringshard export data data.jsonl\nringshard export data --prefix user/ | ringshard import users -",
		func(ctx context.Context, args []string) error {
			path := append(args, "-")[1]
			return a.with(ctx, args[0], reading, func(s opened) error {
				var n int64
				err := output(path, force, func(w io.Writer) (err error) {
					n, err = l.export(ctx, s, w)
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
