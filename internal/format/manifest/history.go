package manifest

import (
	"cmp"
	"slices"
)

// A History is the values that a store's options have had. A store inherits that of
// the one it is restored or salvaged from, so that the same call opens both.
type History struct {
	Counts  []int    `json:"counts,omitempty"`
	Windows []int    `json:"windows,omitempty"`
	Firsts  []int    `json:"firsts,omitempty"`
	Tokens  []Tokens `json:"tokens,omitempty"`
	Engines []string `json:"engines,omitempty"`
	// Lost means that some of it is unknown, so that the store may have had any value.
	Lost bool `json:"lost,omitempty"`
}

// Tokens are the requests, from Min to Max, that were rounded up to Max tokens.
type Tokens struct {
	Min int `json:"min"`
	Max int `json:"max"`
}

// History returns what the store and those before it have been.
func (m *Manifest) History() *History {
	var h History
	if m.Inherited != nil {
		h = *m.Inherited
	}
	s, counts := &m.Shape, union(m.Counts, len(m.Target().Buckets))
	h.Counts, h.Windows, h.Firsts = union(h.Counts, counts...), union(h.Windows, s.Window), union(h.Firsts, s.First)
	if m.Moves > 0 { // a move leaves all buckets in use
		h.Windows = union(h.Windows, counts...)
	}
	if own := (Tokens{s.Tokens - s.Buckets + 1, s.Tokens}); !s.Records && !slices.Contains(h.Tokens, own) {
		h.Tokens = append(slices.Clip(h.Tokens), own)
	}
	h.Engines = union(union(h.Engines, m.Engines...), m.Layout.Engine)
	return &h
}

// HadTokens reports whether a request for n tokens has described the store.
func (h *History) HadTokens(n int) bool {
	return slices.ContainsFunc(h.Tokens, func(t Tokens) bool { return t.Min <= n && n <= t.Max })
}

func union[T cmp.Ordered](set []T, more ...T) []T {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(set, more))))
}
