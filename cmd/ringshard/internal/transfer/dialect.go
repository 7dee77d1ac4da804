package transfer

import (
	"errors"
	"strings"
)

// findQuoting decides whether the quotation marks of a TSV file are text, since
// it is as often written without quoting as with it.
func (t *table) findQuoting() error {
	if t.delimiter != "\t" || t.quote == "" || t.options.Table.Quote != "" || t.header.quoted {
		return nil
	}
	var stray, needed, swallowed bool
	err := t.rows(func(r *row) error {
		stray, needed = stray || r.strayQuote || r.padQuotes && r.unspaced > 0, needed || r.needsQuotes
		// Two stray marks can pair up, and would make one cell of the rows between them.
		swallowed = swallowed || r.lines > 1 && r.fullLines == r.lines && len(t.header.cells) > 1
		return nil
	})
	if errors.Is(err, errQuote) || swallowed || stray && !needed {
		t.quote = ""
		t.assume(`the file does not quote its cells, so quotation marks were kept as text; --quote '"' reads them as quoting`)
		return nil
	}
	return err
}

// findPadding decides whether spaces around cells are there for the eye. They are
// if one follows each delimiter of the header and the first row, or of all rows.
func (t *table) findPadding() error {
	if spaces := t.options.Table.Spaces; spaces != "" {
		t.trimLeft, t.trimRight = spaces == "trim", spaces == "trim"
		return nil
	}
	padded := false
	err := t.rows(func(r *row) error {
		if r.spaced+r.unspaced == 0 || isRule(r) {
			return nil
		}
		if padded = r.unspaced == 0; !padded || t.header.spaced {
			return errEnough
		}
		return nil
	})
	switch {
	case err != nil && !errors.Is(err, errEnough):
		return err
	case padded && t.header.aligned():
		t.trimLeft, t.trimRight = true, true
		t.assume("the columns are lined up with spaces, so those around a cell were left out; --spaces keep keeps them")
	case padded:
		t.trimLeft = true
		t.assume("a space follows each delimiter, so spaces before a cell were left out; --spaces keep keeps them")
	}
	return nil
}

// aligned reports whether there are spaces on both sides of the header's delimiters.
func (h header) aligned() bool {
	for _, cell := range h.cells[:len(h.cells)-1] {
		if cell != "" && !strings.HasSuffix(cell, " ") {
			return false
		}
	}
	return h.spaced
}

// isRule reports whether a row is a line of dashes, as SQL shells and Markdown draw below a header.
func isRule(r *row) bool {
	dashes := false
	for _, cell := range r.cells {
		if strings.Trim(cell, "-+:= ") != "" {
			return false
		}
		dashes = dashes || strings.Contains(cell, "--") || strings.Contains(cell, "==")
	}
	return dashes && !r.wide && !r.quoted
}
