package transfer

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
)

// Options say how to read a source. The command line has a flag for each, and
// messages name those.
type Options struct {
	Format  string // one of Formats, or "" to detect it
	Member  string // the file to read in an archive
	Prefix  string // goes before each key
	SkipBad bool   // an entry that cannot be stored is left out, and noted
	Strict  bool   // a source that needs a note is refused

	Key          []string // the columns or fields that make up a key
	KeySeparator string   // goes between those; "" is a slash
	Value        string   // a column or field
	Encoding     string
	Table        TableOptions

	Bucket []string // a bbolt bucket and those that it is nested in, outermost first

	// Shared says that others may write to the store meanwhile, so that its count of keys tells nothing.
	Shared bool
	// Progress, if set, is called as entries are stored.
	Progress func(done, total int64)
}

// TableOptions say what is otherwise detected in a CSV or TSV file, or refused.
type TableOptions struct {
	Delimiter   rune
	HeaderLine  int
	NoHeader    bool   // the first row is data, and columns have numbers for names
	Columns     string // names, with commas between them, for a table without a header or in place of that at HeaderLine
	KeepHeader  bool   // a row as JSON spells its fields as the header does
	ShortRows   bool   // cells that are missing at a row's end are empty
	Quote       string // the mark around cells
	NoQuotes    bool   // quotation marks are plain text
	Backslashes bool   // a backslash escapes the next character
	Spaces      string // around cells: "keep" or "trim"
}

// Formats lists the kinds of source.
var Formats = []string{"csv", "tsv", "jsonl", "bolt", "badger", "folder"}

// checkFor refuses the options that a format would ignore.
func (o Options) checkFor(format string) error {
	table := format == "csv" || format == "tsv"
	switch text := table || format == "jsonl"; {
	case !text && (len(o.Key) > 0 || o.Value != "" || o.Encoding != ""):
		return fmt.Errorf("--key, --value and --encoding are for text files, and this source is %s: name one file, or pipe several in with cat", format)
	case !table && o.Table != TableOptions{}:
		return fmt.Errorf("--delimiter, --header-line, --no-quotes, --keep-header and the like are for tables, and this source is %s", format)
	case format != "bolt" && len(o.Bucket) > 0:
		return fmt.Errorf("--bucket is for bbolt files, and this source is %s", format)
	}
	return nil
}

// wanted returns the columns that a header must name.
func (o Options) wanted() []string {
	if o.Value == "" {
		return o.Key
	}
	return append(slices.Clip(o.Key), o.Value)
}

// joinKey makes one key of the text in each --key. Different parts never give the same key.
func (o Options) joinKey(parts [][]byte) ([]byte, error) {
	if len(parts) == 1 {
		return parts[0], nil
	} else if !slices.ContainsFunc(parts, func(part []byte) bool { return len(part) > 0 }) {
		return nil, nil
	}
	separator := []byte(cmp.Or(o.KeySeparator, "/"))
	for i, part := range parts[:len(parts)-1] {
		if bytes.Index(slices.Concat(part, separator), separator) < len(part) {
			return nil, fmt.Errorf("%q has %.40q, and %q goes between the parts of a key: choose another --key-separator", o.Key[i], part, separator)
		}
	}
	return bytes.Join(parts, separator), nil
}
