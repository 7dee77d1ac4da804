package transfer

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"
)

// maxColumns bounds the memory of a header.
const maxColumns = 100_000

// A dialect is how a table's cells are set apart.
type dialect struct {
	delimiter           string
	quote               string // "" if quotation marks are plain text
	backslashes         bool
	trimLeft, trimRight bool
	crlf                bool // the file's first line ends in CRLF
}

// A row is a table's cells, and how they were written.
type row struct {
	line  int      // where it starts
	cells []string // no more than the reader's width
	count int      // of all of its cells
	wide  bool     // a cell beyond the width has text

	// Of the cells with text that follow a delimiter, spaced start with a space. Unspaced do not, and have no quotes.
	spaced, unspaced int
	// A row takes more than one line if a quoted cell does. A full line has as many delimiters as the header.
	lines, fullLines int

	quoted      bool // a cell is in quotes
	needsQuotes bool // such a cell has a delimiter or a line break
	padQuotes   bool // spaces outside such a cell's quotes were left out
	strayQuote  bool // a cell that is not in quotes has a quotation mark
	outerSpace  bool // a cell that is not in quotes still starts or ends with a space
	lostCR      bool // CRLF in a cell was read as LF
}

// A rowReader reads rows in bounded memory. Package csv cannot: it splits all of
// a row before its cells can be counted. Nor does it tell how they were written.
type rowReader struct {
	dialect
	in    *bufio.Reader
	width int
	line  int    // the number of the next line
	end   string // what ended the last line
	room  int    // how many more bytes the row may have
	row   row
}

var errQuote = errors.New("a quotation mark is out of place or never closed: put the cell in quotes and double those inside it or, " +
	`if the file never quotes, use --no-quotes or, if it writes them as \", --backslashes`)

// next returns io.EOF after the last row. The row is valid until the next call.
func (r *rowReader) next() (*row, error) {
	r.row, r.room = row{line: r.line, cells: r.row.cells[:0]}, maxLine
	text, err := r.readLine()
	if errors.Is(err, io.EOF) {
		return nil, err
	}
	// Each of several joined files may start with a mark.
	text = strings.TrimPrefix(text, byteOrderMark)
	for more := true; more && err == nil; {
		var cell string
		if cell, text, more, err = r.cell(text); r.row.count < r.width {
			r.row.cells = append(r.row.cells, cell)
		} else if !blank(cell) {
			r.row.wide = true
		}
		r.row.count++
	}
	if err != nil {
		return nil, atLine(r.row.line, err)
	}
	// Where rows end in LF alone, a CR in a cell is part of its text.
	if r.row.lines > 1 && (r.crlf || strings.HasPrefix(r.end, "\r")) {
		for i, cell := range r.row.cells {
			r.row.cells[i] = strings.ReplaceAll(cell, "\r\n", "\n")
			r.row.lostCR = r.row.lostCR || len(r.row.cells[i]) < len(cell)
		}
	}
	return &r.row, nil
}

// readLine returns a line without its end, which may have several CRs.
func (r *rowReader) readLine() (string, error) {
	var line strings.Builder
	for {
		part, err := r.in.ReadSlice('\n')
		if r.room -= len(part); r.room < 0 {
			return "", errLongLine
		}
		line.Write(part)
		if err == nil || errors.Is(err, io.EOF) && line.Len() > 0 {
			break
		} else if !errors.Is(err, bufio.ErrBufferFull) {
			return "", err
		}
	}
	text := strings.TrimRight(line.String(), "\r\n")
	r.end = line.String()[len(text):]
	r.line++
	if r.row.lines++; strings.Count(text, r.delimiter) == r.width-1 {
		r.row.fullLines++
	}
	return text, nil
}

func (r *rowReader) isPadding(c rune) bool {
	return unicode.IsSpace(c) && !strings.ContainsRune(r.delimiter, c)
}

// cell takes the first cell off text. More reports whether a delimiter followed it.
func (r *rowReader) cell(text string) (cell, rest string, more bool, err error) {
	start := strings.TrimLeftFunc(text, r.isPadding)
	spaced := len(start) < len(text)
	if r.quote != "" && strings.HasPrefix(start, r.quote) {
		if cell, text, err = r.quotedCell(start[len(r.quote):]); err != nil {
			return "", "", false, err
		}
		after := strings.TrimLeftFunc(text, r.isPadding)
		if rest, more = strings.CutPrefix(after, r.delimiter); !more && after != "" {
			return "", "", false, errQuote
		}
		r.row.quoted = true
		r.row.needsQuotes = r.row.needsQuotes || strings.ContainsAny(cell, r.delimiter+"\n")
		r.row.padQuotes = r.row.padQuotes || spaced || len(after) < len(text)
		if spaced && r.row.count > 0 {
			r.row.spaced++
		}
		return cell, rest, more, nil
	}
	cell, rest, more = r.cutPlain(text)
	switch {
	case r.row.count == 0 || blank(cell):
	case spaced:
		r.row.spaced++
	default:
		r.row.unspaced++
	}
	if r.trimLeft {
		cell = strings.TrimLeftFunc(cell, r.isPadding)
	}
	if r.trimRight {
		cell = strings.TrimRightFunc(cell, r.isPadding)
	}
	r.row.strayQuote = r.row.strayQuote || r.quote == `"` && strings.Contains(cell, r.quote)
	r.row.outerSpace = r.row.outerSpace || r.row.count < r.width && len(strings.TrimFunc(cell, r.isPadding)) < len(cell)
	if r.backslashes {
		cell = unescape(cell, r.delimiter)
	}
	return cell, rest, more, nil
}

// cutPlain cuts at the first delimiter that is not escaped.
func (r *rowReader) cutPlain(text string) (cell, rest string, more bool) {
	if !r.backslashes {
		return strings.Cut(text, r.delimiter)
	}
	for i := 0; i < len(text); i++ {
		if text[i] == '\\' {
			i++
		} else if rest, more = strings.CutPrefix(text[i:], r.delimiter); more {
			return text[:i], rest, true
		}
	}
	return text, "", false
}

// quotedCell reads from just after a cell's opening mark to just after its closing one.
func (r *rowReader) quotedCell(text string) (cell, rest string, err error) {
	special := r.quote
	if r.backslashes {
		special += `\`
	}
	var out strings.Builder
	for {
		i := strings.IndexAny(text, special)
		if i < 0 {
			out.WriteString(text)
			out.WriteString(r.end)
			if text, err = r.readLine(); errors.Is(err, io.EOF) {
				return "", "", errQuote
			} else if errors.Is(err, errLongLine) {
				return "", "", fmt.Errorf("%w, or %w", err, errQuote)
			} else if err != nil {
				return "", "", err
			}
			continue
		}
		out.WriteString(text[:i])
		pair := text[i:min(i+2, len(text))]
		switch {
		case pair == `\`: // it escapes the line's end
		case pair[0] == '\\':
			out.WriteString(unescape(pair, r.delimiter))
		case pair == r.quote+r.quote:
			out.WriteString(r.quote)
		default:
			return out.String(), text[i+1:], nil
		}
		text = text[i+len(pair):]
	}
}

var escapes = strings.NewReplacer(`\\`, `\`, `\"`, `"`, `\'`, `'`, `\t`, "\t", `\n`, "\n", `\r`, "\r", `\0`, "\x00", `\b`, "\b", `\f`, "\f", `\v`, "\v")

// unescape reads the escapes of PostgreSQL and MySQL. Any other, such as \N, stays as it is.
func unescape(text, delimiter string) string {
	// Within a cell, every delimiter has its backslash right before it.
	return escapes.Replace(strings.ReplaceAll(text, `\`+delimiter, delimiter))
}
