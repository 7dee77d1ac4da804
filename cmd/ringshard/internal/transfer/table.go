package transfer

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
)

// A table is a CSV or TSV file.
type table struct {
	*textFile
	dialect
	options Options
	header  header
	key     []int // columns
	value   int   // a column, or -1 for the row as JSON
	fields  []string
}

func openTable(path string, o Options) (*table, error) {
	text, err := openText(path, o.Encoding)
	if err != nil {
		return nil, err
	}
	t := &table{textFile: text, options: o, value: -1}
	t.dialect = dialect{quote: cmp.Or(o.Table.Quote, `"`), backslashes: o.Table.Backslashes, crlf: text.lineEnd == "\r\n"}
	if o.Table.NoQuotes {
		t.quote = ""
	}
	if t.header, err = t.findHeader(); err != nil {
		return nil, err
	}
	if t.header.tooWide {
		return nil, atLine(t.header.line, fmt.Errorf("it has more cells than the %d that a table may have", maxColumns))
	}
	t.delimiter = string(t.header.delimiter)
	for _, name := range o.Key {
		t.key = append(t.key, t.header.columns(name)[0])
	}
	if o.Value != "" {
		t.value = t.header.columns(o.Value)[0]
	} else if err := t.nameFields(o.Table.KeepHeader); err != nil {
		return nil, err
	}
	detected := o.Table.HeaderLine == 0 && !t.header.absent
	if detected && t.header.line > 1 {
		t.assume("the header is on line %d; what is above it was left out", t.header.line)
	}
	if detected && slices.ContainsFunc(t.header.cells, looksLikeData.MatchString) {
		t.assume("line %d was taken for the header, though it looks like data; if it is, use --no-header", t.header.line)
	}
	if err := t.findQuoting(); err != nil {
		return nil, err
	}
	return t, t.findPadding()
}

// looksLikeData matches a number, a date or an address for mail.
var looksLikeData = regexp.MustCompile(`^\s*([-+]?\d[-\d.,:/ TZ]*|\S+@\S+\.\S+)\s*$`)

func (t *table) nameFields(asSpelled bool) error {
	taken := map[string]bool{}
	for _, cell := range t.header.cells {
		name := fieldName(cell)
		if asSpelled {
			name = strings.TrimSpace(cell)
		}
		if name != "" && taken[name] {
			return fmt.Errorf("line %d has more than one column named %q: rename one, choose one with --value or, if they are spelled differently, use --keep-header", t.header.line, name)
		}
		t.fields, taken[name] = append(t.fields, name), true
	}
	return nil
}

// rows visits those below the header that are not blank.
func (t *table) rows(visit func(*row) error) error {
	return t.read(func(text *bufio.Reader) error {
		for range t.header.line - 1 {
			if _, err := text.ReadBytes('\n'); err != nil {
				return err
			}
		}
		rows := rowReader{dialect: t.dialect, in: text, width: len(t.header.cells), line: t.header.line}
		for {
			r, err := rows.next()
			switch {
			case errors.Is(err, io.EOF):
				return nil
			case err != nil:
				return err
			case r.line == t.header.line && !t.header.absent, !r.wide && blank(r.cells...):
			case r.count == 1 && r.cells[0] == "\x1a": // DOS ends a file so
			default:
				if err := visit(r); err != nil {
					return err
				}
			}
		}
	})
}

func (t *table) each(n *notes, visit visitor) error {
	n.all = append(n.all, t.assumed.all...)
	names, first := newHeaderNames(t.header), true
	var last entry
	err := t.rows(func(r *row) error {
		at, rule := place{line: r.line}, isRule(r) && (first && !t.header.absent || r.count == 1 && len(t.header.cells) > 1)
		first = false
		switch likeness := names.compare(r); {
		case rule, r.count == 1 && codeFence.MatchString(r.cells[0]):
			n.count("lines of dashes or backticks: %s; they were left out", at)
			return nil
		case likeness == sameHeader:
			n.count("rows that repeat the header: %s; they were left out", at)
			return nil
		case likeness == reorderedHeader:
			return atLine(r.line, errors.New("this is another header, with the columns in another order: import each table by itself"))
		case likeness == similarHeader:
			n.count("rows that look like another header: %s; they were imported as data", at)
		}
		t.noteSpelling(n, r)
		last = t.entry(r)
		return visit(last)
	})
	if totals.Match(last.key) {
		n.add("line %d looks like a row of totals; it was imported like any other", last.line)
	}
	return err
}

var (
	codeFence = regexp.MustCompile("^```\\w*\\s*$")
	totals    = regexp.MustCompile(`(?i)^\s*((grand )?totals?|sum|\(\d+ rows?( affected)?\)):?\s*$`)
	escaped   = regexp.MustCompile(`\\[tnN\\]`)
)

// noteSpelling notes where a row could have been meant in another way.
func (t *table) noteSpelling(n *notes, r *row) {
	o, tabs := t.options.Table, t.delimiter == "\t"
	for _, doubt := range []struct {
		found bool
		text  string
	}{
		{r.lines > 1 && r.fullLines > 1, "quoted cells over several lines that look like rows: %s; if the quotation marks are text, use --no-quotes"},
		{r.quoted && tabs && !t.header.quoted && o.Quote == "", "rows with cells in quotation marks: %s; --no-quotes keeps those marks as text"},
		{r.strayQuote, "rows with a quotation mark in a cell that is not quoted: %s; it was kept as text"},
		{r.padQuotes && !t.trimLeft, "rows with spaces outside a cell's quotes: %s; those were left out"},
		{r.outerSpace && o.Spaces == "", "rows with spaces around a cell: %s; they were kept, and --spaces trim leaves them out"},
		{r.lostCR, "rows with CRLF inside a cell: %s; it was read as LF"},
		{tabs && !o.Backslashes && slices.ContainsFunc(r.cells, hasEscape), `rows with text such as \t or \n: %s; it was kept, and --backslashes reads it as escapes`},
	} {
		if doubt.found {
			n.count(doubt.text, place{line: r.line})
		}
	}
}

func hasEscape(cell string) bool { return strings.Contains(cell, `\`) && escaped.MatchString(cell) }

func (t *table) entry(r *row) entry {
	e, width := entry{line: r.line}, len(t.header.cells)
	if short := !blank(t.header.cells[len(r.cells):]...); r.wide || short && !t.options.Table.ShortRows {
		model, advice := "the header", fmt.Sprintf("a cell with %q in it needs quotes", t.header.delimiter)
		if t.header.absent {
			model = "the table"
		}
		if short {
			advice = "--short-rows takes the missing cells as empty"
		} else if !r.quoted && strings.Contains(strings.Join(r.cells, ""), "\r") {
			advice = "some of the file's lines end in CR alone, so save it with one kind of line end"
		}
		e.problem = fmt.Errorf("it has %d cells, but %s has %d: correct or remove it; %s", r.count, model, width, advice)
		return e
	}
	for len(r.cells) < width {
		r.cells = append(r.cells, "")
	}
	parts := make([][]byte, len(t.key))
	for i, column := range t.key {
		parts[i] = []byte(r.cells[column])
	}
	e.key, e.problem = t.options.joinKey(parts)
	e.value = t.valueOf(r.cells)
	return e
}

func (t *table) valueOf(cells []string) []byte {
	if t.value >= 0 {
		return []byte(cells[t.value])
	}
	object := []byte{'{'}
	for i, cell := range cells {
		name := t.fields[i]
		if name == "" && blank(cell) {
			continue
		} else if name == "" {
			name = fmt.Sprint("column ", i+1)
		}
		if len(object) > 1 {
			object = append(object, ',')
		}
		object = appendString(append(appendString(object, name), ':'), cell)
	}
	return append(object, '}')
}
