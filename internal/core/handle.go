package core

// A Handle holds a core for a public type, and gives that type no public name: it has
// no exported field or method to promote. The type embeds it under an unexported alias.
type Handle struct{ c *Core }

// NewHandle returns a handle of c.
func NewHandle(c *Core) Handle { return Handle{c} }

func (h Handle) parts() *Core { return h.c }

// Of returns the core of a *store.Store or a *store.Records.
func Of(h interface{ parts() *Core }) *Core { return h.parts() }
