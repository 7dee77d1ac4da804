package transfer

import "strings"

// A likeness is how much a row resembles the header, as that of another table does when files are joined.
type likeness int

const (
	noHeader likeness = iota
	similarHeader
	reorderedHeader
	sameHeader
)

// headerNames holds the names of a header's columns, as compare spells them.
type headerNames struct {
	byColumn []string
	known    map[string]bool
}

// squeeze is cheaper than looseName, since it runs for every cell.
func squeeze(cell string) string {
	if len(cell) > 200 {
		return cell
	}
	return strings.ToLower(separators.Replace(cell))
}

func newHeaderNames(h header) headerNames {
	names := headerNames{known: map[string]bool{}}
	if h.absent {
		return names
	}
	for _, cell := range h.cells {
		name := squeeze(cell)
		if names.byColumn = append(names.byColumn, name); name != "" {
			names.known[name] = true
		}
	}
	return names
}

func (h headerNames) compare(r *row) likeness {
	var known, moved, others int
	for i, cell := range r.cells[:min(len(r.cells), len(h.byColumn))] {
		switch name := squeeze(cell); {
		case name == "":
		case !h.known[name]:
			if others++; others > len(h.byColumn)/2 {
				return noHeader
			}
		case name != h.byColumn[i]:
			moved++
			fallthrough
		default:
			known++
		}
	}
	switch whole := others == 0 && !r.wide && known >= len(h.known); {
	case known == 0:
		return noHeader
	case whole && moved == 0:
		return sameHeader
	case whole && moved > 1:
		return reorderedHeader
	case known >= others:
		return similarHeader
	}
	return noHeader
}
