package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/cmd/ringshard/internal/transfer"
)

func (a *app) importFrom() *cobra.Command {
	var o transfer.Options
	var delimiter string
	c := verb("import STORE SOURCE", "Load a table, JSON Lines, a bbolt file, a Badger folder or a folder of files",
		`SOURCE is only read; - is standard input. All of it is checked first, so a bad row
leaves the store as it was. Of entries with the same key, the last is kept.

A table's encoding, delimiter and header row are detected. Without --value, the
value is the row as JSON, with the column names in lower case and _ for spaces.`,
		`ringshard import data users.csv --key id --value email
ringshard import data events.jsonl --key id
ringshard import data app.db --bucket users/archive
ringshard import data ./photos --prefix photos/`,
		func(ctx context.Context, args []string) (err error) {
			if o.Delimiter, err = parseDelimiter(delimiter); err != nil {
				return err
			}
			// A pipe is drained first, since its writer may have this store open.
			return rereadable(ctx, args[1], func(path string) error {
				return a.with(ctx, args[0], writing, func(s opened) error {
					if s.records != nil {
						return errors.New("this store holds records, which get their IDs from append: to copy one with its IDs, use backup and restore")
					}
					m := newMeter("import")
					o.Progress = m.entries
					report, err := transfer.Import(ctx, s.keys, path, o)
					if m.close(); err != nil {
						return fmt.Errorf("import %s: %w", args[1], err)
					}
					return result(a, report, func(p *page) { describeImport(p, report) })
				})
			})
		})
	choiceFlag(c, &o.Format, "format", "the kind of source, by default detected", transfer.Formats...)
	flags := c.Flags()
	flags.StringVar(&o.Key, "key", "", "the `column` or JSON field of the keys")
	flags.StringVar(&o.Value, "value", "", "the `column` or JSON field of the values (default the whole row)")
	flags.StringArrayVar(&o.Bucket, "bucket", nil, "the bbolt `bucket`: outer/inner for a nested one, / for all")
	flags.StringVar(&o.Prefix, "prefix", "", "put this `text` before each key")
	flags.StringVar(&o.Encoding, "encoding", "", "the `name` of the text's code page, such as windows-1250")
	flags.StringVar(&delimiter, "delimiter", "", "the `character` between cells, or tab")
	flags.IntVar(&o.HeaderLine, "header-line", 0, "the `line` of a table's header (default detected)")
	flags.BoolVar(&o.NoQuotes, "no-quotes", false, "take quotation marks in a table as plain text")
	flags.BoolVar(&o.KeepHeader, "keep-header", false, "in a row as JSON, spell names as the header does")
	return c
}

func parseDelimiter(text string) (rune, error) {
	r, n := utf8.DecodeRuneInString(text)
	switch {
	case text == "":
		return 0, nil
	case text == "tab", text == `\t`:
		return '\t', nil
	case n < len(text) || strings.ContainsRune("\"\r\n\ufffd", r):
		return 0, misuse("--delimiter %q: give one character, or tab", text)
	}
	return r, nil
}

func describeImport(p *page, r transfer.Report) {
	p.line("imported %s", termfmt.Count(r.Entries-r.Repeated, "key"))
	if r.Repeated > 0 {
		p.line("%s; the last value of each was kept", termfmt.Count(r.Repeated, "repeated key"))
	}
	if r.Replaced > 0 {
		p.line("replaced %s that the store had", termfmt.Count(r.Replaced, "key"))
	}
	for _, text := range r.Notes {
		p.line("note: %s", text)
	}
}
