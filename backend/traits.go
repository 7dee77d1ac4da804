package backend

// A Describer is a driver that says what its engine is like. A driver that wraps another
// passes that one's traits on.
type Describer interface {
	Traits() Traits
}

// Traits are what a store needs to know of an engine before it has a backend to ask.
// The list may grow, so write it with field names.
type Traits struct {
	Medium Medium
	// CopiedRecords is, for an engine that copies on write, how many adjacent records a
	// commit may copy to change one, however large they are. Such an engine's files keep
	// the room that the copies took, so each backend needs some room of its own. Half of
	// the reserve that it reports is for one such copy. For any other engine it is 0.
	CopiedRecords int
	// MaxCopied is the most bytes that those records can come to.
	MaxCopied int64
	// PageSize is set by an engine whose commit holds each page that it changes in memory, and
	// then writes it whole. A store bounds the pages of a commit. For any other engine it is 0.
	PageSize int
}

// Copied returns how many bytes a commit copies to change one among records of some size.
func (t Traits) Copied(recordSize int64) int64 {
	return min(int64(t.CopiedRecords)*recordSize, t.MaxCopied)
}

// A Medium is where an engine keeps its data.
type Medium int

const (
	// Unspecified is the medium of servers, and of engines that do not say. A location
	// that is a path is counted against its disk, but the data is not relied on to last:
	// a restore uses such an engine only if asked to.
	Unspecified Medium = iota
	// InFiles means durable files at the backend's location.
	InFiles
	// InMemory means that the data takes no disk, and ends with the process.
	InMemory
)

// TraitsOf returns the traits of a registered engine. They are zero if there is no such
// engine, or if its driver is no [Describer].
func TraitsOf(engine string) Traits {
	driver, _ := Lookup(engine) // nil is no Describer
	if d, ok := driver.(Describer); ok {
		return d.Traits()
	}
	return Traits{}
}
