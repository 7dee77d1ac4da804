package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/cmd/ringshard/internal/transfer"
	"github.com/ringshard/ringshard/internal/admin/dataview"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/shard"
	"github.com/ringshard/ringshard/store"
)

func (a *app) init() (c *cobra.Command) {
	var o store.Options
	var records bool
	c = verb("init STORE", "Create a store", "", "ringshard init data --buckets 8 --window 3\nringshard init index --ordered\nringshard init data --engine badger --location /disk1/data --location /disk2/data",
		func(ctx context.Context, args []string) error {
			if err := errors.Join(notService(args[0]), checkShape(c, &o)); err != nil {
				return err
			}
			if o.Retain != 0 && o.Archive == "" {
				return misuse("--retain prunes an archive: give --archive too")
			}
			if records && o.Ordered {
				return misuse("records come in ID order already: use --records or --ordered, not both")
			}
			if err := a.with(ctx, args[0], reading, func(opened) error { return nil }); err == nil {
				return fmt.Errorf("there is a store at %s already: choose another location, or change it with resize", locator.Redact(args[0]))
			} else if !errors.Is(err, store.ErrNoStore) {
				return err
			}
			var s eitherKind
			var err error
			if records {
				s, err = store.OpenRecords(ctx, args[0], a.options(o))
			} else {
				s, err = store.Open(ctx, args[0], a.options(o))
			}
			if err != nil {
				return err
			}
			return errors.Join(a.printStatus(ctx, s), s.Close())
		})
	shapeFlags(c, &o, "8", "4096")
	archiveFlags(c, &o)
	c.Flags().BoolVar(&records, "records", false, "hold appended records, with IDs for keys")
	return c
}

// valueOf returns the argument, if there is one, and else standard input.
func valueOf(ctx context.Context, args []string) ([]byte, error) {
	if len(args) > 0 {
		return []byte(args[0]), nil
	}
	in, err := input(ctx, "-")
	if err != nil {
		return nil, err
	}
	value, err := io.ReadAll(io.LimitReader(in, store.MaxValueSize+1))
	if len(value) > store.MaxValueSize {
		err = fmt.Errorf("%w: a value may have %d MiB", store.ErrTooLarge, store.MaxValueSize>>20)
	}
	return value, errors.Join(err, in.Close())
}

func (a *app) put() *cobra.Command {
	var form keyForm
	var ttl timeToLive
	c := verb("put STORE KEY [VALUE]", "Set a key's value", "Without VALUE, it is read from standard input. Without --ttl, the key does not expire.",
		"ringshard put data greeting hello\nringshard put data logo < logo.png\nringshard put data session/7 ada --ttl 30m",
		func(ctx context.Context, args []string) error {
			value, err := valueOf(ctx, args[2:])
			if err != nil {
				return err
			}
			return a.data(ctx, args[0], writing, func(v dataview.View) error {
				return form.onKey(v, args[1], func(key []byte) error { return v.Put(ctx, key, value, time.Duration(ttl)) })
			})
		})
	c.Flags().Var(&ttl, "ttl", "let the key expire after this long, such as 90s, 12h or 30d")
	return form.flag(c)
}

func (a *app) append() *cobra.Command {
	return verb("append STORE [VALUE]", "Add a record, and print its ID", "Without VALUE, it is read from standard input.",
		"ringshard init log --records\nringshard append log started",
		func(ctx context.Context, args []string) error {
			value, err := valueOf(ctx, args[1:])
			if err != nil {
				return err
			}
			return a.data(ctx, args[0], writing, func(v dataview.View) error {
				id, err := v.Append(ctx, value)
				if err != nil {
					return err
				}
				return result(a, map[string]shard.Label{"id": id}, func(p *page) { p.line("%d", id) })
			})
		})
}

func (a *app) get() *cobra.Command {
	var form keyForm
	return form.flag(verb("get STORE KEY", "Print a key's value",
		"The value is written raw. Only on a terminal are control characters escaped.\nWith --json, \"key_expires\" says when a key with a time to live expires.",
		"ringshard get data logo > logo.png",
		func(ctx context.Context, args []string) error {
			return a.data(ctx, args[0], reading, func(v dataview.View) error {
				var item store.Item
				err := form.onKey(v, args[1], func(key []byte) (err error) { item, err = v.Get(ctx, key); return err })
				value := item.Value
				switch {
				case err != nil:
					return err
				case a.json:
					value = append(transfer.AppendExpiry(transfer.AppendField([]byte("{"), "value", value), item.Expires), "}\n"...)
				case isTerminal(os.Stdout):
					if value = []byte(termfmt.Text(string(value), "\n\t")); !bytes.HasSuffix(value, []byte("\n")) {
						value = append(value, '\n')
					}
				}
				_, err = os.Stdout.Write(value)
				return err
			})
		}))
}
