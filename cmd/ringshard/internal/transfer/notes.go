package transfer

import (
	"fmt"
	"slices"
)

// A place is where in a source something was found: a line, or else a name.
type place struct {
	line int
	name []byte
	kind string // what the name is of, if that is not plain from the note
}

func (e entry) place() place { return place{e.line, e.key, "key "} }

func named(name string) place { return place{name: []byte(name)} }

func (p place) String() string {
	if p.line != 0 {
		return fmt.Sprint("line ", p.line)
	}
	return fmt.Sprintf("%s%.100q", p.kind, p.name)
}

// notes collects what an import assumed, changed or left out. There is one note
// for each kind of thing, however often it occurs.
type notes struct{ all []note }

type note struct {
	text  string
	count int // 0 if text is final, and not a format
	first string
}

func (n *notes) add(format string, args ...any) {
	n.all = append(n.all, note{text: fmt.Sprintf(format, args...)})
}

// count notes one more of a kind. The %s in text becomes their number and the place of the first.
func (n *notes) count(text string, at place) {
	if i := slices.IndexFunc(n.all, func(other note) bool { return other.text == text }); i >= 0 {
		n.all[i].count++
		return
	}
	n.all = append(n.all, note{text, 1, at.String()})
}

func (n *notes) list() []string {
	list := []string{}
	for _, note := range n.all {
		if note.count > 0 {
			note.text = fmt.Sprintf(note.text, fmt.Sprintf("%d, the first %s", note.count, note.first))
		}
		list = append(list, note.text)
	}
	return list
}
