package transfer

import (
	"bufio"
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"strings"
)

// A dialect is how a table's cells are set apart.
type dialect struct {
	delimiter rune
	padded    bool // a space follows each delimiter
	noQuotes  bool
}

// rows reads a table's rows, each in bounded memory.
type rows struct {
	dialect
	limit *io.LimitedReader
	csv   *csv.Reader
	plain *bufio.Reader
	line  int // of the first row or, without quotes, the next
}

var errBareQuote = errors.New("a quotation mark is out of place: put the cell in quotes and double those inside it or, if the file never quotes, use --no-quotes")

func newRows(text io.Reader, d dialect, firstLine int) *rows {
	r := &rows{dialect: d, limit: &io.LimitedReader{R: text}, line: firstLine}
	if d.noQuotes {
		r.plain = bufio.NewReader(r.limit)
		return r
	}
	r.csv = csv.NewReader(r.limit)
	r.csv.Comma, r.csv.FieldsPerRecord, r.csv.ReuseRecord = d.delimiter, -1, true
	r.csv.TrimLeadingSpace = d.padded && d.delimiter != '\t' && d.delimiter != ' ' // it would swallow those
	return r
}

// next returns io.EOF after the last row.
func (r *rows) next() (cells []string, line int, err error) {
	r.limit.N = maxLine
	if r.noQuotes {
		return r.nextPlain()
	}
	cells, err = r.csv.Read()
	var bad *csv.ParseError
	switch {
	case errors.As(err, &bad) && r.limit.N == 0:
		return nil, 0, atLine(r.line-1+bad.StartLine, fmt.Errorf("%w, or a quotation mark is never closed", errLongLine))
	case errors.As(err, &bad):
		return nil, 0, atLine(r.line-1+bad.StartLine, errBareQuote)
	case err != nil:
		return nil, 0, err
	}
	line, _ = r.csv.FieldPos(0)
	if line += r.line - 1; r.limit.N == 0 {
		return nil, 0, atLine(line, errLongLine)
	}
	return cells, line, nil
}

func (r *rows) nextPlain() (cells []string, line int, err error) {
	text, err := r.plain.ReadBytes('\n') // the file's lines are known to be within the limit
	if err != nil && (len(text) == 0 || !errors.Is(err, io.EOF)) {
		return nil, 0, err
	}
	r.line++
	cells = strings.Split(string(bytes.TrimSuffix(bytes.TrimSuffix(text, []byte("\n")), []byte("\r"))), string(r.delimiter))
	for i := range cells {
		if r.padded {
			cells[i] = strings.TrimLeft(cells[i], " ")
		}
	}
	return cells, r.line - 1, nil
}
