package transfer

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// givenHeader makes a header of the user's names, or of numbers, for a table
// whose first rows are among all.
func (t *table) givenHeader(all []header) (header, error) {
	o := t.options.Table
	if all = slices.DeleteFunc(all, func(h header) bool { return h.preamble }); len(all) == 0 {
		return header{}, errors.New("the file has no rows")
	}
	h, err := splitFirstRow(all)
	if err != nil {
		return header{}, err
	}
	width := len(h.cells)
	for _, other := range all {
		if o.ShortRows && other.delimiter == h.delimiter {
			width = max(width, len(other.cells))
		}
	}
	h.absent, h.quoted = o.HeaderLine == 0, false
	if h.cells = strings.Split(o.Columns, ","); o.Columns == "" {
		h.cells = make([]string, width)
		for i := range h.cells {
			h.cells[i] = strconv.Itoa(i + 1)
		}
	}
	for _, name := range t.options.wanted() {
		if len(h.columns(name)) != 1 {
			return header{}, fmt.Errorf("%q is not the name of one column; without a header they are %.40q", name, h.cells[:min(len(h.cells), 30)])
		}
	}
	if len(t.options.Key) == 0 {
		return header{}, fmt.Errorf("name the column of the keys with --key, such as --key %s", h.cells[0])
	}
	return h, nil
}

// splitFirstRow chooses the delimiter that splits the most rows as it does the first.
func splitFirstRow(all []header) (header, error) {
	best, most := all[0], 0
	var rival header
	for _, first := range all {
		if first.line != all[0].line || len(first.cells) == 1 {
			continue
		}
		alike := 0
		for _, other := range all {
			if other.delimiter == first.delimiter && len(other.cells) == len(first.cells) {
				alike++
			}
		}
		// A tab is seldom text, where a comma often is.
		if alike > most || alike == most && first.delimiter == '\t' {
			best, most, rival = first, alike, header{}
		} else if alike == most && best.delimiter != '\t' {
			rival = first
		}
	}
	if rival.delimiter != 0 {
		return header{}, twoDelimiters(best, rival)
	}
	return best, nil
}
