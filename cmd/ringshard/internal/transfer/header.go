package transfer

import (
	"bufio"
	"cmp"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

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
}

// fieldName spells a column's name in one way, whatever its letter case and spacing.
func fieldName(cell string) string {
	return strings.Join(strings.FieldsFunc(strings.ToLower(norm.NFC.String(cell)), unicode.IsSpace), "_")
}

// columns returns those with a name: exactly that one if any has it.
func (h header) columns(name string) []int {
	var exact, alike []int
	loose := strings.NewReplacer("_", "", "-", "")
	for i, cell := range h.cells {
		if cell == name {
			exact = append(exact, i)
		} else if loose.Replace(fieldName(cell)) == loose.Replace(fieldName(name)) && !blank(cell) {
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
func (h header) width() int {
	return len(slices.DeleteFunc(slices.Clone(h.cells), func(cell string) bool { return blank(cell) }))
}

// candidates returns each row that starts near the top, split in each likely way.
func (t *table) candidates(delimiter rune) (all []header, err error) {
	var top []string
	size := 0
	if err := t.lines(func(line []byte, number int) error {
		if size += len(line); number > headerDepth || size > 4<<20 {
			return errEnough
		}
		top = append(top, string(line))
		return nil
	}); err != nil {
		return nil, err
	}
	if len(top) > 0 && delimiter == 0 { // Excel's hint
		if hint, found := strings.CutPrefix(strings.Trim(top[0], `"`), "sep="); found && utf8.RuneCountInString(hint) == 1 {
			delimiter, _ = utf8.DecodeRuneInString(hint)
		}
	}
	delimiters := []rune{',', ';', '\t', '|'}
	if delimiter != 0 {
		delimiters = []rune{delimiter}
	}
	for i := range top {
		rest := strings.Join(top[i:], "\n")
		for _, d := range delimiters {
			rows := newRows(bufio.NewReader(strings.NewReader(rest)), dialect{d, true, t.noQuotes}, i+1)
			if cells, line, err := rows.next(); err == nil && line == i+1 && !blank(cells...) {
				all = append(all, header{line, d, slices.Clone(cells), blank(strings.Trim(top[i], ",;|\t "))})
			}
		}
	}
	return all, nil
}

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

func (t *table) findHeader(o Options) (header, error) {
	all, err := t.candidates(o.Delimiter)
	if err != nil {
		return header{}, err
	}
	if o.HeaderLine != 0 {
		all = slices.DeleteFunc(all, func(h header) bool { return h.line != o.HeaderLine })
	}
	if len(all) == 0 {
		return header{}, fmt.Errorf("found no header row: the file is empty or not a table, or --header-line is not a row among its first %d lines", headerDepth)
	}
	having := func(name string, among []header) []header {
		return slices.DeleteFunc(slices.Clone(among), func(h header) bool { return len(h.columns(name)) == 0 })
	}
	if o.Key == "" {
		return header{}, fmt.Errorf("name the column of the keys with --key; %s", slices.MaxFunc(all, byWidth))
	}
	found := having(o.Key, all)
	if len(found) == 0 {
		return header{}, fmt.Errorf("no column is named %q; %s; give one to --key or, if they are split wrongly, set --delimiter", o.Key, slices.MaxFunc(all, byWidth))
	}
	if o.Value != "" {
		keyed := slices.MaxFunc(found, byWidth)
		if found = having(o.Value, found); len(found) == 0 {
			return header{}, fmt.Errorf("no column is named %q; %s; give one to --value", o.Value, keyed)
		}
	}
	h, err := choose(found, all)
	if err != nil {
		return header{}, err
	}
	for _, other := range found {
		if other.line == h.line && other.delimiter != h.delimiter && other.width() > 1 && h.width() > 1 {
			return header{}, fmt.Errorf("line %d could be split at %q or at %q: choose with --delimiter", h.line, h.delimiter, other.delimiter)
		}
	}
	for _, name := range []string{o.Key, o.Value} {
		if name != "" && len(h.columns(name)) > 1 {
			return header{}, fmt.Errorf("line %d has more than one column named %q: rename one", h.line, name)
		}
	}
	return h, nil
}

func (h header) String() string {
	return fmt.Sprintf("line %d has %.40q", h.line, h.cells[:min(len(h.cells), 30)])
}
