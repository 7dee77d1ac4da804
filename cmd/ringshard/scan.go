package main

import (
	"cmp"
	"context"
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

// write returns the number of entries.
func (l *listing) write(ctx context.Context, s opened, w io.Writer, asJSON bool) (n uint64, err error) {
	entries, err := l.entries(ctx, s)
	if err != nil {
		return 0, err
	}
	var line, last []byte
	for e, err := range entries {
		switch {
		case err != nil:
			return n, err
		case n > 0 && n == l.limit && s.records != nil:
			note("there is more: go on with --start %s", e.Key)
			return n, nil
		case n > 0 && n == l.limit:
			note("there is more: go on with --after %s", s.keys.Cursor(last))
			return n, nil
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
			return n, err
		}
		n, last = n+1, e.Key
	}
	return n, nil
}

func (a *app) scan() *cobra.Command {
	l := listing{order: "key"}
	c := verb("scan STORE", "List keys and values", "Each line has a key, a tab and the value, with backslash escapes for what is not printable.",
		"ringshard scan data --prefix user/ --limit 20\nringshard scan data --keys-only --order storage",
		func(ctx context.Context, args []string) error {
			return a.with(ctx, args[0], reading, func(s opened) error {
				return buffered(os.Stdout, func(w io.Writer) error {
					_, err := l.write(ctx, s, w, a.json)
					return err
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
or "value_base64". Import reads it back. Without FILE, it goes to standard output;
an export that fails there just ends early, so in a pipe use set -o pipefail.`,
		"ringshard export data data.jsonl\nringshard export data --prefix user/ | ringshard import users -",
		func(ctx context.Context, args []string) error {
			path := append(args, "-")[1]
			return a.with(ctx, args[0], reading, func(s opened) error {
				var n uint64
				err := output(path, force, func(w io.Writer) (err error) {
					n, err = l.write(ctx, s, w, true)
					return err
				})
				if err != nil || path == "-" {
					return err
				}
				return result(a, map[string]uint64{"entries": n}, func(p *page) { p.line("exported %s", termfmt.Count(int64(n), "entry")) })
			})
		})
	l.flags(c)
	c.Flags().BoolVar(&force, "force", false, "replace FILE if it exists")
	return c
}
