package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/cmd/ringshard/internal/transfer"
	"github.com/ringshard/ringshard/internal/admin/dataview"
)

func (a *app) importFrom() *cobra.Command {
	var o transfer.Options
	var delimiter string
	c := verb("import STORE SOURCE", "Load a table, JSON, a bbolt file, a Badger folder or a folder of files",
		`SOURCE is only read; - is standard input. It may be compressed, or in a zip or tar
file. All of it is checked first, so a bad row leaves the store as it was. Of entries
with the same key, the last is kept. What is assumed or left out is said in a note.

A table's encoding, delimiter and header row are detected. Without --value, the
value is the row as JSON, with the column names in lower case and _ for spaces.`,
		`ringshard import data users.csv --key id --value email
ringshard import data census.csv.gz --key country --key year
ringshard import data pairs.tsv --no-header --key 1 --value 2
ringshard import data events.jsonl --key id
ringshard import data app.db --bucket users/archive
ringshard import data ./photos --prefix photos/`,
		func(ctx context.Context, args []string) (err error) {
			if o.Table.Delimiter, err = parseDelimiter(delimiter); err != nil {
				return err
			}
			if err := checkImportFlags(&o); err != nil {
				return err
			}
			// A pipe is drained first, since its writer may have this store open.
			return rereadable(ctx, args[1], func(path string) error {
				return a.data(ctx, args[0], writing, func(v dataview.View) error {
					if v.Records() {
						return dataview.ErrLoadRecords
					}
					m := newMeter("import")
					o.Progress, o.Shared = m.entries, isService(args[0])
					report, err := transfer.Import(ctx, v, path, o)
					if m.close(); err != nil {
						return fmt.Errorf("import %s: %w", args[1], err)
					}
					return result(a, report, func(p *page) { describeImport(p, report) })
				})
			})
		})
	choiceFlag(c, &o.Format, "format", "the kind of source, by default detected", transfer.Formats...)
	flags := c.Flags()
	flags.StringArrayVar(&o.Key, "key", nil, "the `column` or JSON field of the keys (repeat it for a key of several)")
	flags.StringVar(&o.KeySeparator, "key-separator", "", "the `text` between the parts of a key (default /)")
	flags.StringVar(&o.Value, "value", "", "the `column` or JSON field of the values (default the whole row)")
	flags.StringArrayVar(&o.Bucket, "bucket", nil, "the bbolt `bucket`: outer/inner for a nested one, / for all")
	flags.StringVar(&o.Member, "member", "", "the `file` to read in a zip or tar file that has several")
	flags.StringVar(&o.Prefix, "prefix", "", "put this `text` before each key")
	flags.BoolVar(&o.SkipBad, "skip-bad", false, "leave out the entries that cannot be stored, and count them")
	flags.BoolVar(&o.Strict, "strict", false, "refuse a source that needs a note, such as an export that is not whole")
	flags.StringVar(&o.Encoding, "encoding", "", "the `name` of the text's code page, such as windows-1250")
	flags.StringVar(&delimiter, "delimiter", "", "the `character` between cells, or tab")
	flags.IntVar(&o.Table.HeaderLine, "header-line", 0, "the `line` of a table's header (default detected)")
	flags.BoolVar(&o.Table.NoHeader, "no-header", false, "the table has no header, and its columns are 1, 2 and so on")
	flags.StringVar(&o.Table.Columns, "columns", "", "the `names`, as in a,b,c, for a table with no header, or in place of --header-line's")
	flags.BoolVar(&o.Table.KeepHeader, "keep-header", false, "in a row as JSON, spell names as the header does")
	flags.BoolVar(&o.Table.ShortRows, "short-rows", false, "take the cells that are missing at a row's end as empty")
	flags.BoolVar(&o.Table.NoQuotes, "no-quotes", false, "take quotation marks in a table as plain text")
	flags.BoolVar(&o.Table.Backslashes, "backslashes", false, `read \", \t, \n and the like in a table as escapes`)
	choiceFlag(c, &o.Table.Quote, "quote", "the mark around cells", `"`, "'")
	choiceFlag(c, &o.Table.Spaces, "spaces", "what becomes of spaces around cells, by default detected", "keep", "trim")
	onlyOnce(c, "value", "prefix", "member", "columns")
	return c
}

// checkImportFlags refuses flags that contradict each other.
func checkImportFlags(o *transfer.Options) error {
	o.Key = slices.DeleteFunc(o.Key, func(name string) bool { return name == "" })
	switch t := o.Table; {
	case t.HeaderLine < 0, t.NoHeader && t.HeaderLine != 0:
		return misuse("give --header-line a line from 1 on or, if there is no header, use only --no-header")
	case t.NoQuotes && t.Quote != "":
		return misuse("use --quote or --no-quotes, not both")
	case o.KeySeparator != "" && len(o.Key) < 2:
		return misuse("--key-separator goes between the parts of a key: give --key more than once")
	}
	return nil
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
	if r.Expired > 0 {
		p.line("expired already, and so hidden: %s", termfmt.Count(r.Expired, "entry"))
	}
	for _, text := range r.Notes {
		p.line("note: %s", text)
	}
}
