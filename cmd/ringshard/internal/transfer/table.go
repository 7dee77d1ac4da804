package transfer

import (
	"bufio"
	"bytes"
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
	header     header
	key, value int // columns; a value of -1 is the row as JSON
	fields     []string
}

func openTable(path string, o Options) (*table, error) {
	text, err := openText(path, o.Encoding)
	if err != nil {
		return nil, err
	}
	t := &table{textFile: text, dialect: dialect{noQuotes: o.NoQuotes}, value: -1}
	if t.header, err = t.findHeader(o); err != nil {
		return nil, err
	}
	t.delimiter, t.key = t.header.delimiter, t.header.columns(o.Key)[0]
	if o.Value != "" {
		t.value = t.header.columns(o.Value)[0]
	} else if err := t.nameFields(o.KeepHeader); err != nil {
		return nil, err
	}
	if t.header.line > 1 {
		t.assumed = append(t.assumed, fmt.Sprintf("the header is on line %d; what is above it was left out", t.header.line))
	}
	if t.padded, err = t.isPadded(); err != nil {
		return nil, err
	} else if t.padded {
		t.assumed = append(t.assumed, "a space follows each delimiter, so spaces before a cell were left out")
	}
	// TSV is as often written without quoting as with it.
	if t.delimiter == '\t' && !t.noQuotes {
		if err := t.each(func(_, _ []byte, _ int) error { return nil }); errors.Is(err, errBareQuote) {
			t.noQuotes, t.assumed = true, append(t.assumed, "the file does not quote its cells, so quotation marks were kept as text")
		}
	}
	return t, nil
}

func (t *table) nameFields(asSpelled bool) error {
	for _, cell := range t.header.cells {
		name := fieldName(cell)
		if asSpelled {
			name = strings.TrimSpace(cell)
		}
		if name != "" && slices.Contains(t.fields, name) {
			return fmt.Errorf("line %d has more than one column named %q: rename one, choose one with --value or, if they are spelled differently, use --keep-header", t.header.line, name)
		}
		t.fields = append(t.fields, name)
	}
	return nil
}

var quoted = regexp.MustCompile(`"[^"]*("|$)`)

// isPadded reports whether a space follows every delimiter of the header and of the line below.
func (t *table) isPadded() (padded bool, err error) {
	err = t.lines(func(line []byte, number int) error {
		if number < t.header.line || blank(string(line)) {
			return nil
		}
		padded = bytes.Count(quoted.ReplaceAll(line, []byte("x")), []byte(string(t.delimiter)+" ")) >= max(t.header.width()-1, 1)
		if !padded || number > t.header.line {
			return errEnough
		}
		return nil
	})
	return padded, err
}

func (t *table) each(visit visitor) error {
	return t.read(func(text *bufio.Reader) error {
		for range t.header.line - 1 {
			if _, err := text.ReadBytes('\n'); err != nil {
				return err
			}
		}
		rows := newRows(text, t.dialect, t.header.line)
		for {
			cells, line, err := rows.next()
			if errors.Is(err, io.EOF) {
				return nil
			} else if err != nil {
				return err
			}
			if line == t.header.line || blank(cells...) {
				continue
			}
			if n := len(t.header.cells); !blank(cells[min(n, len(cells)):]...) || !blank(t.header.cells[min(n, len(cells)):]...) {
				return atLine(line, fmt.Errorf("it has %d cells, but the header has %d: correct or remove it; a cell with %q in it needs quotes", len(cells), n, t.delimiter))
			}
			if err := visit([]byte(cells[t.key]), t.valueOf(cells), line); err != nil {
				return err
			}
		}
	})
}

func (t *table) valueOf(cells []string) []byte {
	if t.value >= 0 {
		return []byte(cells[t.value])
	}
	object := []byte{'{'}
	for i, cell := range cells[:min(len(cells), len(t.fields))] {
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
