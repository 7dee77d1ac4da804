package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/cmd/ringshard/internal/transfer"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/shard"
	"github.com/ringshard/ringshard/store"
)

func (a *app) init() (c *cobra.Command) {
	var o store.Options
	var records bool
	c = verb("init STORE", "Create a store", "", "ringshard init data --buckets 8 --window 3\nringshard init data --engine badger --location /disk1/data --location /disk2/data",
		func(ctx context.Context, args []string) error {
			if err := errors.Join(notService(args[0]), checkShape(c, &o)); err != nil {
				return err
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
	c.Flags().BoolVar(&records, "records", false, "hold appended records, with IDs for keys")
	return c
}

// A keyForm says how keys are written on the command line.
type keyForm struct{ escaped bool }

func (k *keyForm) flag(c *cobra.Command) *cobra.Command {
	c.Flags().BoolVar(&k.escaped, "escaped", false, `keys have escapes such as \n and \xff, as scan prints them`)
	return c
}

func (k *keyForm) key(text string) ([]byte, error) {
	if !k.escaped {
		return []byte(text), nil
	}
	key, err := termfmt.Unescape(text)
	if err != nil {
		return nil, usageError{err}
	}
	return key, nil
}

func parseID(text string) (shard.Label, error) {
	id, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		return 0, misuse("%q is no ID: this store holds records, whose keys are whole numbers", text)
	}
	return shard.Label(id), nil
}

// onKey runs the function for the store's kind, and names the key in its error.
func (k *keyForm) onKey(s opened, text string, keyed func([]byte) error, record func(shard.Label) error) error {
	key, err := k.key(text)
	if err == nil && s.records == nil {
		err = keyed(key)
	} else if err == nil {
		var id shard.Label
		if id, err = parseID(text); err != nil {
			return err
		}
		err = record(id)
	}
	if err != nil {
		return fmt.Errorf("%.100q: %w", key, err)
	}
	return nil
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
	return form.flag(verb("put STORE KEY [VALUE]", "Set a key's value", "Without VALUE, it is read from standard input.",
		"ringshard put data greeting hello\nringshard put data logo < logo.png",
		func(ctx context.Context, args []string) error {
			value, err := valueOf(ctx, args[2:])
			if err != nil {
				return err
			}
			return a.with(ctx, args[0], writing, func(s opened) error {
				return form.onKey(s, args[1],
					func(key []byte) error { return s.keys.Put(ctx, key, value) },
					func(id shard.Label) error { return s.records.Put(ctx, id, value) })
			})
		}))
}

func (a *app) append() *cobra.Command {
	return verb("append STORE [VALUE]", "Add a record, and print its ID", "Without VALUE, it is read from standard input.",
		"ringshard init log --records\nringshard append log started",
		func(ctx context.Context, args []string) error {
			value, err := valueOf(ctx, args[1:])
			if err != nil {
				return err
			}
			return a.with(ctx, args[0], writing, func(s opened) error {
				if s.records == nil {
					return errors.New("this store holds keys: use put, or create a store with 'init --records'")
				}
				id, err := s.records.Append(ctx, value)
				if err != nil {
					return err
				}
				return result(a, map[string]shard.Label{"id": id}, func(p *page) { p.line("%d", id) })
			})
		})
}

func (a *app) get() *cobra.Command {
	var form keyForm
	return form.flag(verb("get STORE KEY", "Print a key's value", "The value is written raw. Only on a terminal are control characters escaped.",
		"ringshard get data logo > logo.png",
		func(ctx context.Context, args []string) error {
			return a.with(ctx, args[0], reading, func(s opened) error {
				var value []byte
				err := form.onKey(s, args[1],
					func(key []byte) (err error) { value, err = s.keys.Get(ctx, key); return err },
					func(id shard.Label) (err error) { value, err = s.records.Get(ctx, id); return err })
				switch {
				case err != nil:
					return err
				case a.json:
					value = append(transfer.AppendField([]byte("{"), "value", value), "}\n"...)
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

func (a *app) delete() *cobra.Command {
	var form keyForm
	return form.flag(verb("delete STORE KEY", "Remove a key, if it is there", "", "ringshard delete data greeting",
		func(ctx context.Context, args []string) error {
			return a.with(ctx, args[0], writing, func(s opened) error {
				return form.onKey(s, args[1],
					func(key []byte) error { return s.keys.Delete(ctx, key) },
					func(id shard.Label) error { return s.records.Delete(ctx, id) })
			})
		}))
}
