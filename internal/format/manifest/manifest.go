// Package manifest is the document that describes a store: its ring, its
// buckets, its layout and the move under way.
package manifest

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/layout"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
)

// The limits of a store's shape.
const (
	MaxBuckets = 1024
	MaxTokens  = 65536
)

// A State says whether a store may be opened.
type State string

// The states.
const (
	Ready    State = "ready"
	Creating State = "creating" // holds nothing yet, so it may be cleared
	Filling  State = "filling"  // a restore or salvage has not finished
	Arriving State = "arriving" // a copy from another home, not yet in force
	Moved    State = "moved"    // the store's home is now MovedTo
)

// An ID tells one store from every other.
type ID [16]byte

// MarshalText returns the ID in hex.
func (id ID) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, id[:]), nil }

// UnmarshalText reads what MarshalText wrote.
func (id *ID) UnmarshalText(text []byte) error {
	if len(text) != 2*len(id) {
		return errors.New("a store ID has 32 digits")
	}
	_, err := hex.Decode(id[:], text)
	return err
}

// A Shape is what a store is created with and keeps for life.
type Shape struct {
	ID        ID     `json:"id"`
	Records   bool   `json:"records,omitempty"`
	Buckets   int    `json:"buckets"`
	Window    int    `json:"window"`
	First     int    `json:"first"`
	Tokens    int    `json:"tokens,omitempty"` // 0 for records
	Separator []byte `json:"separator,omitempty"`
	Ordered   bool   `json:"ordered,omitempty"`
	// Spreads means that the store leaves its window by itself.
	Spreads bool `json:"spreads,omitempty"`
	// Base is the lowest label. It differs from First only in restored records.
	Base shard.Label `json:"base"`
}

// Ring returns the ring that the store started on.
func (s *Shape) Ring() shard.Ring {
	ring := shard.Ring{Buckets: s.Buckets, Window: s.Window, First: s.First}
	if s.Records {
		ring.Labeling = shard.Mirrored
	}
	return ring
}

// Span returns the store's labels, given the next ID if it holds records.
func (s *Shape) Span(next shard.Label) layout.Span {
	if !s.Records {
		next = s.Base + shard.Label(s.Tokens)
	}
	return layout.Span{Ring: s.Ring(), First: s.Base, End: next}
}

// Keyspace returns where the store's keys lie among stored keys.
func (s *Shape) Keyspace() layout.Keyspace {
	return layout.Keyspace{Span: s.Span(s.Base), Separator: s.Separator, Ordered: s.Ordered}
}

// A Manifest is replaced as a whole. It holds no password.
type Manifest struct {
	// Outdated is set if it was decoded from an older format, until it is saved.
	Outdated bool `json:"-"`
	decoded  int  // the format that it was decoded from

	Shape   Shape  `json:"shape"`
	State   State  `json:"state"`
	MovedTo string `json:"moved_to,omitempty"`
	// Home is the folder that last wrote the manifest.
	Home string `json:"home,omitempty"`
	// Generation rises with each write, and Term with each owner of buckets on servers.
	Generation uint64 `json:"generation"`
	Term       uint64 `json:"term,omitempty"`
	// Epoch is the oldest part of the journal that is not yet in the buckets,
	// and Next the next ID of a record when that epoch began.
	Epoch uint64      `json:"epoch"`
	Next  shard.Label `json:"next"`
	// Frozen equals Epoch once a checkpoint may have written some of that epoch to the buckets.
	Frozen uint64 `json:"frozen,omitempty"`
	// Folders are those of the store's places that have been seen to exist, and Mounts
	// the mount points of all the disks that it has had its home, places or archive on.
	Folders []string `json:"folders,omitempty"`
	Mounts  []string `json:"mounts,omitempty"`
	// Expiry is a time, in Unix nanoseconds, before which no record in a bucket
	// expires, or 0 if none does.
	Expiry int64 `json:"expiry,omitempty"`
	// Archive is nil if there is none. It is replaced, never changed.
	Archive *Archive `json:"archive,omitempty"`
	// Buckets lists those of Layout and Move, and any that await removal.
	Buckets []Bucket `json:"buckets"`
	Serials int      `json:"serials"` // how many serial numbers have been used
	Layout  Layout   `json:"layout"`
	Move    *Move    `json:"move,omitempty"`
	Moves   uint64   `json:"moves"` // how many have begun
	// LastAborted is the number of the last move that an abort has begun to take back.
	LastAborted uint64 `json:"last_aborted,omitempty"`
	// Aborted is when the last abort ended, in Unix seconds, and Added how many of the
	// buckets a policy has added since an operator last changed their number.
	Aborted int64 `json:"aborted,omitempty"`
	Added   int   `json:"added,omitempty"`
	// Mirrors has the tally of each bucket in use. There are several while some are missing.
	Mirrors []Mirror `json:"mirrors,omitempty"`
	// What the store has been, so that repeating an old call does no harm.
	Counts   []int    `json:"counts"`
	Engines  []string `json:"engines"`
	Expanded int      `json:"expanded,omitempty"`
	Drained  []int    `json:"drained,omitempty"`
	// Inherited is the history of the store that this one was filled from, if any.
	Inherited *History `json:"inherited,omitempty"`
}

// A Layout also says where further buckets go by default.
type Layout struct {
	layout.Layout
	Engine string   `json:"engine"`
	Places []string `json:"places,omitempty"`
	// Left are the places that moves have taken all buckets from. It is nil until a move of format 3 sets it.
	Left []string `json:"left,omitzero"`
}

// A Bucket is one backend.
type Bucket struct {
	Serial int    `json:"serial"` // never used twice
	ID     int    `json:"id"`     // what users call it; a replacement inherits it
	Engine string `json:"engine"`
	// Place is a server's URL or a folder, relative to the store's if it is inside.
	Place string `json:"place,omitempty"`
	// Commit is a commit that the bucket is known to have, or 0 until it is created.
	Commit uint64 `json:"commit"`
	// Tag is random, and tells the bucket from one of the same name that a copy of the store made.
	Tag string `json:"tag,omitempty"`
	// Scrap says that no layout needs its records: a bulk load is filling it, or has replaced it.
	Scrap bool `json:"scrap,omitempty"`
	// Through is the last epoch that a checkpoint may have written to it, or dropped for it.
	Through uint64 `json:"through,omitempty"`
	// Barred says that it lacks writes, or has been replaced, so that it must never serve again.
	Barred bool `json:"missing,omitempty"`
	// Rebuild is set while it is being filled to replace another.
	Rebuild *Rebuild `json:"rebuild,omitempty"`
	// Cursor is that of a source of the move, for when the bucket is lost. If Ahead, the
	// bucket's own may be a step behind it.
	Cursor []byte `json:"cursor,omitempty"`
	Ahead  bool   `json:"ahead,omitempty"`
	// The rest is set only during a move. Empty says that the bucket held no key, and
	// Waived that the store has gone on without it. Copied bounds the keys
	// that the step under way has written to it.
	Empty  bool           `json:"empty,omitempty"`
	Waived bool           `json:"lost,omitempty"`
	Copied *backend.Range `json:"copied,omitempty"`
}

// A Move is the way from the manifest's Layout to another. Each source keeps its
// own cursor, in the same commit as its data.
type Move struct {
	Number  uint64            `json:"number"`
	Request rebalance.Move    `json:"request"`
	Options rebalance.Options `json:"options"`
	To      Layout            `json:"to"`
	End     shard.Label       `json:"end"`
	Sources []int             `json:"sources"`
	Moved   rebalance.Report  `json:"moved"`
	Total   rebalance.Report  `json:"total"`
	Undone  *Undone           `json:"undone,omitempty"` // set in an abort
	// Policy is set if a policy began the move, and Oversized in a balance.
	Policy    *rebalance.Policy `json:"policy,omitempty"`
	Oversized string            `json:"oversized,omitempty"`
}

// Undone is the point at which an aborted move stopped.
type Undone struct {
	To      layout.Layout  `json:"to"`
	End     shard.Label    `json:"end"`
	Cursors map[int][]byte `json:"cursors"`
}

// Clone returns a copy whose fields, Buckets and Move may be changed.
func (m *Manifest) Clone() *Manifest {
	c := *m
	c.Buckets = slices.Clone(m.Buckets)
	if m.Move != nil {
		c.Move = new(*m.Move)
	}
	return &c
}

// Bucket returns the bucket with a serial number, or nil.
func (m *Manifest) Bucket(serial int) *Bucket {
	i, found := slices.BinarySearchFunc(m.Buckets, serial, func(b Bucket, serial int) int { return b.Serial - serial })
	if !found {
		return nil
	}
	return &m.Buckets[i]
}

// Target returns the layout that holds once the move, if any, is over.
func (m *Manifest) Target() *Layout {
	if m.Move != nil {
		return &m.Move.To
	}
	return &m.Layout
}

func (m *Manifest) layouts() []*layout.Layout {
	layouts := []*layout.Layout{&m.Target().Layout, &m.Layout.Layout}
	if m.Move != nil && m.Move.Undone != nil {
		layouts = append(layouts, &m.Move.Undone.To)
	}
	return layouts
}

// InUse returns the serial numbers of the target's buckets, then of those leaving.
func (m *Manifest) InUse() []int {
	var serials []int
	seen := map[int]bool{}
	for _, l := range m.layouts() {
		for _, serial := range l.Buckets {
			if !seen[serial] {
				seen[serial], serials = true, append(serials, serial)
			}
		}
	}
	return serials
}

// Uses reports whether a serial number is among InUse.
func (m *Manifest) Uses(serial int) bool {
	return slices.ContainsFunc(m.layouts(), func(l *layout.Layout) bool { return slices.Contains(l.Buckets, serial) })
}

// Routing returns the routing that has these cursors.
func (m *Manifest) Routing(cursors map[int][]byte) *layout.Routing {
	r := &layout.Routing{Ring: m.Shape.Ring(), Keyspace: m.Shape.Keyspace(), From: &m.Layout.Layout}
	if m.Move != nil {
		r.To, r.End, r.Cursors = &m.Move.To.Layout, m.Move.End, cursors
		if u := m.Move.Undone; u != nil {
			r.Undone = &layout.Routing{Ring: r.Ring, From: r.From, To: &u.To, End: u.End, Cursors: u.Cursors}
		}
	}
	return r
}

func (m *Manifest) validate() error {
	s := &m.Shape
	if err := s.Ring().Validate(); err != nil {
		return err
	}
	if s.Buckets > MaxBuckets || s.Tokens > MaxTokens+MaxBuckets || (!s.Records && s.Tokens < s.Buckets) || m.Next < s.Base || (s.Records && s.Ordered) {
		return fmt.Errorf("impossible shape: %d buckets, %d tokens", s.Buckets, s.Tokens)
	}
	for _, l := range m.layouts() {
		if err := l.Validate(s.Ring()); err != nil {
			return err
		}
	}
	serials := m.InUse()
	if m.Move != nil {
		serials = append(serials, m.Move.Sources...)
	}
	for _, serial := range serials {
		if m.Bucket(serial) == nil {
			return fmt.Errorf("no bucket has the serial number %d", serial)
		}
	}
	return nil
}
