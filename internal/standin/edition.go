package standin

import "github.com/ringshard/ringshard/internal/format/marker"

// NoteWrite comes before each commit that changes the data. From the first on, the copies that have been
// made of the marker are old, and so are those made before Close. Calls must not overlap. The place may be nil.
func (p *Place) NoteWrite() {
	if p != nil && !p.written {
		p.written = true
		p.raiseEdition()
	}
}

// raiseEdition leaves alone a file that has been moved, replaced or overwritten.
// A failure, as on a full disk, only lets an old copy pass.
func (p *Place) raiseEdition() {
	m, err := marker.Read(p.marker)
	if err != nil || !LeadsTo(p.site.Path, p.marker.Info) || !p.folder.IsNamedBy(p.site.Path) {
		return
	}
	edition, err := marker.EditionOf(p.marker)
	if err == nil && m.WriteEdition(p.marker.File, edition+1) == nil {
		_ = p.folder.NoteEdition(edition + 1)
	}
}
