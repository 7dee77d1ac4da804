package transfer

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// headerDepth is how many lines a title and other details above a table may take.
const headerDepth = 50

// A header is a row that may name a table's columns.
type header struct {
	line      int // where it starts
	delimiter rune
	cells     []string
	bare      bool // the line has only delimiters
	preamble  bool // the line is Excel's hint at the delimiter, or starts a block of Markdown
	quoted    bool // a cell is in quotes
	spaced    bool // a space follows each delimiter
	tooWide   bool // cells has only the first of more than maxColumns
	absent    bool // the file has none, and line is that of the first row
}

// fieldName spells a column's name in one way, whatever its letter case and spacing.
func fieldName(cell string) string {
	return strings.Join(strings.FieldsFunc(strings.ToLower(norm.NFC.String(cell)), unicode.IsSpace), "_")
}

var separators = strings.NewReplacer("_", "", "-", "", " ", "", "\u00a0", "")

// looseName also leaves out what parts a name's words, and the # that makes a header a comment.
func looseName(cell string) string {
	name := separators.Replace(fieldName(cell))
	return cmp.Or(strings.TrimPrefix(name, "#"), name)
}

// columns returns those with a name: exactly that one if any has it.
func (h header) columns(name string) []int {
	var exact, alike []int
	loose := looseName(name)
	for i, cell := range h.cells {
		if cell == name {
			exact = append(exact, i)
		} else if !blank(cell) && looseName(cell) == loose {
			alike = append(alike, i)
		}
	}
	if len(exact) > 0 {
		return exact
	}
	return alike
}

func blank(cells ...string) bool {
	return !slices.ContainsFunc(cells, func(cell string) bool { return strings.TrimSpace(cell) != "" })
}

// width counts the cells that have text.
func (h header) width() (n int) {
	for _, cell := range h.cells {
		if !blank(cell) {
			n++
		}
	}
	return n
}

// candidates returns each row that starts near the top, or at the line that the
// user has named, split in each likely way.
func (t *table) candidates() (all []header, err error) {
	o := t.options.Table
	first := max(o.HeaderLine, 1)
	var top []string
	size := 0
	if err := t.lines(func(line []byte, number int) error {
		if number < first {
			return nil
		}
		// One row is needed to go by, however long it is.
		if size += len(line); number >= first+headerDepth || size > 4<<20 && len(top) > 0 {
			return errEnough
		}
		top = append(top, string(line))
		return nil
	}); err != nil || len(top) == 0 {
		return nil, err
	}
	hint := delimiterHint.FindStringSubmatch(top[0])
	delimiters := ",;\t|"
	if o.Delimiter != 0 {
		delimiters = string(o.Delimiter)
	} else if hint != nil {
		delimiters = hint[1]
	}
	for i, line := range top {
		if o.HeaderLine != 0 && i > 0 {
			break
		}
		rest := strings.Join(top[i:], "\n")
		for _, d := range delimiters {
			rows := rowReader{dialect: t.dialect, in: bufio.NewReader(strings.NewReader(rest)), width: maxColumns, line: first + i}
			rows.delimiter = string(d)
			if r, err := rows.next(); err == nil && !blank(r.cells...) {
				if r.wide { // it is refused if it is chosen, so its first cells are enough
					r.cells = slices.Clone(r.cells[:100])
				}
				all = append(all, header{
					line: r.line, delimiter: d, cells: r.cells, tooWide: r.wide, quoted: r.quoted, spaced: r.spaced > 0 && r.unspaced == 0,
					bare: blank(strings.Trim(line, ",;|\t ")), preamble: i == 0 && hint != nil || codeFence.MatchString(line),
				})
			}
		}
	}
	return all, nil
}

var delimiterHint = regexp.MustCompile(`^"?sep=([^"])"?$`)

func byWidth(a, b header) int { return cmp.Compare(a.width(), b.width()) }

// choose picks the first of the rows that name the wanted columns. But a title may
// name them too, as may a row of data. The first gives way only to a wider row with
// nothing between them, and any other doubt is the user's to settle.
func choose(found, all []header) (header, error) {
	h := slices.MaxFunc(slices.DeleteFunc(slices.Clone(found), func(h header) bool { return h.line != found[0].line }), byWidth)
	next := slices.IndexFunc(all, func(row header) bool { return row.line > h.line && !row.bare })
	apart := next >= 0 && all[next].line > h.line+1 // a blank row follows, as it does a title
	for _, rival := range found {
		wider, comparable := rival.width() > h.width(), rival.delimiter == h.delimiter || h.width() == 1 || apart
		switch {
		case rival.line == h.line || next < 0 || !comparable || slices.Equal(rival.cells, h.cells):
		case wider && rival.line == all[next].line:
			return choose(slices.DeleteFunc(slices.Clone(found), func(row header) bool { return row.line < rival.line }), all)
		case wider || (apart && rival.width() == h.width()):
			return header{}, fmt.Errorf("either of two rows could be the header: %s, and %s; choose with --header-line", h, rival)
		}
	}
	return h, nil
}

func (t *table) findHeader() (header, error) {
	o := t.options
	all, err := t.candidates()
	switch {
	case err != nil:
		return header{}, err
	case len(all) == 0:
		return header{}, errors.New("found no header row: the file is empty or not a table, or --header-line is not one of its rows")
	case o.Table.NoHeader || o.Table.Columns != "":
		return t.givenHeader(all)
	case len(o.Key) == 0:
		return header{}, fmt.Errorf("name the column of the keys with --key; %s; %s", slices.MaxFunc(all, byWidth), ifHeadless)
	}
	found := all
	for i, name := range o.wanted() {
		widest := slices.MaxFunc(found, byWidth)
		switch found = slices.DeleteFunc(slices.Clone(found), func(h header) bool { return len(h.columns(name)) == 0 }); {
		case len(found) > 0:
		case i == len(o.Key):
			return header{}, fmt.Errorf("no column is named %q; %s; give one to --value", name, widest)
		case slices.ContainsFunc(all, func(h header) bool { return len(h.columns("'"+name+"'")) > 0 }):
			return header{}, fmt.Errorf(`no column is named %q; %s; for cells in single quotes, use --quote "'"`, name, widest)
		case strings.ContainsAny(name, ",+"):
			return header{}, fmt.Errorf("no column is named %q; %s; for a key of several columns, repeat --key", name, widest)
		default:
			return header{}, fmt.Errorf("no column is named %q; %s; give one to --key or, if they are split wrongly, set --delimiter; "+
				"if the header is below line %d, set --header-line; %s", name, widest, headerDepth, ifHeadless)
		}
	}
	h, err := choose(found, all)
	if err != nil {
		return header{}, err
	}
	for _, other := range found {
		if other.line == h.line && other.delimiter != h.delimiter && other.width() > 1 && h.width() > 1 {
			return header{}, twoDelimiters(h, other)
		}
	}
	for _, name := range o.wanted() {
		if len(h.columns(name)) > 1 {
			return header{}, fmt.Errorf("line %d has more than one column named %q: rename one, or name them all with --columns and --header-line", h.line, name)
		}
	}
	return h, nil
}

const ifHeadless = "if the file has no header, use --no-header and the column's number"

func twoDelimiters(a, b header) error {
	return fmt.Errorf("line %d could be split at %q or at %q: choose with --delimiter", a.line, a.delimiter, b.delimiter)
}

func (h header) String() string {
	return fmt.Sprintf("line %d has %.40q", h.line, h.cells[:min(len(h.cells), 30)])
}
