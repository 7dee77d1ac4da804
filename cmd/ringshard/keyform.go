package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/internal/admin/dataview"
	"github.com/ringshard/ringshard/store"
)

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

// onKey passes use the key that text stands for, and names that key in its error.
func (k *keyForm) onKey(v dataview.View, text string, use func(key []byte) error) error {
	key, err := k.key(text)
	if err != nil {
		return err
	}
	if _, err := dataview.ParseID(key); v.Records() && err != nil {
		return usageError{err}
	}
	if err := use(key); err != nil {
		return fmt.Errorf("%.100q: %w", key, err)
	}
	return nil
}

// bounds are the flags that give a range of keys.
type bounds struct {
	keyForm
	prefix, start, end string
}

func (b *bounds) flags(c *cobra.Command, startUsage string) {
	c.Flags().StringVar(&b.prefix, "prefix", "", "only keys with this `prefix`")
	c.Flags().StringVar(&b.start, "start", "", startUsage)
	c.Flags().StringVar(&b.end, "end", "", "only keys below this `key`")
	b.flag(c)
}

func (b *bounds) keyRange() (store.Range, error) {
	prefix, err1 := b.key(b.prefix)
	start, err2 := b.key(b.start)
	end, err3 := b.key(b.end)
	return store.Range{Prefix: prefix, Start: start, End: end}, cmp.Or(err1, err2, err3)
}
