package store

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/ringshard/ringshard/internal/core"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/policy"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
)

// The limits on every embedded engine. Buckets on servers lower the first two;
// Stats reports those in force.
const (
	MaxKeySize   = write.MaxKeySize   // 32,000 bytes
	MaxValueSize = write.MaxValueSize // 32 MiB
	// MaxBatchSize bounds a Batch, an Append, and what a Tx reads and writes. Each
	// entry counts its key, the value if it is written, and about 112 bytes more.
	MaxBatchSize = write.MaxBatchSize // 128 MiB
	MaxBuckets   = manifest.MaxBuckets
	MaxTokens    = manifest.MaxTokens
)

const defaultLease = 10 * time.Second

// Options adjust a store. A nil pointer, or a zero field, means the default.
//
// The fields up to Unordered apply at creation. On reopening, zero means "as
// stored", and so does any value that the store has had: the call that created a
// store still opens it after a resize or a restore. Any other value is refused.
type Options struct {
	// Buckets is the size of the ring, 8 by default. Writes go to the Window
	// buckets from First on, by default all, until the store is spread.
	Buckets, Window, First int
	// Tokens is the number of groups that keys are hashed into, and so the most
	// buckets that the store can have. It is 4096 by default, and is rounded up to
	// a multiple of Buckets. Records ignore it.
	Tokens int
	// Engine holds the buckets that are in folders: "bolt" by default, "memory",
	// or a linked one such as "badger".
	Engine string
	// Separator, if set, co-locates keys: only the part of a key before the first
	// separator is hashed. Records ignore it.
	Separator string
	// Ordered keeps each bucket in plain key order, so that a scan from any key costs
	// one seek in each bucket, not one for each token. A move then has to read all of
	// its sources, not only what leaves them. Records refuse it.
	Ordered bool
	// Unordered asks for the default layout in so many words. It makes [Restore] and
	// [Salvage] turn an ordered store into one of those.
	Unordered bool

	// Locations are the folders or server URLs that the buckets go to, in turn;
	// by default the store's own location. Passwords are never stored, so give
	// those of servers other than the store's at every opening, here or in Servers.
	// On reopening, buckets that have moved are looked for in these folders, and a
	// location that is new gets the buckets that later moves add, until it has its share.
	Locations []string
	// Servers are URLs that take no new buckets. Like those in Locations, they supply
	// passwords, parameters that replace the stored ones, and the new address of a
	// server that has moved. None of that is stored.
	Servers []string
	// Archive is a folder, which is created, or with package store/s3 a URL of the form
	// s3://bucket/prefix. Durable writes are shipped there about once a second, and never
	// wait for it. See [RestoreArchive]. It is stored, so every later opening ships too:
	// empty means "as stored", and [NoArchive] ends that. Open refuses another store's archive.
	Archive string
	// Retain is how far back the archive must be able to restore. What is older is pruned.
	// It is stored too, and until it is set nothing is pruned. Zero means "as stored", and
	// [RetainAll] goes back to keeping everything.
	Retain time.Duration
	// Memory is the budget in bytes for pending writes, moves, scans and the
	// engines together: 256 MiB by default, and at least 64 KiB.
	Memory int64
	// Relaxed makes writes return before they are durable. A crash can lose the
	// last tenth of a second or so, but never part of a batch. See Sync.
	Relaxed bool
	// ReadOnly refuses all changes, and changes no byte of a store in a folder.
	// Readers may share such a store with each other, but not with a writer.
	ReadOnly bool
	// Partial opens a store although buckets are missing or too damaged to open, and
	// goes on without any whose disk dies later. Their keys give ErrUnavailable, and so
	// does whatever needs every bucket. All other keys are read and, if the store has
	// an archive, written. Stats names the missing buckets, and Rebuild replaces them.
	Partial bool
	// MustExist returns ErrNoStore instead of creating a store.
	MustExist bool
	// Standby waits until the store's owner is gone and its servers answer, or the
	// context is done, instead of returning ErrLocked or ErrUnavailable.
	Standby bool
	// Lease is, for a store on a server, how long a silent owner keeps it from a
	// standby: 10 seconds by default, and at least 2.
	Lease time.Duration
	// Policy, if set, lets the store make the moves that keep its buckets small, until
	// Close. It yields to the moves that you ask for. Stats and the Logger say what it does.
	// A ReadOnly store ignores it.
	Policy *rebalance.Policy
	// Logger receives failures in the background, the start and end of each move,
	// and why a standby waits. By default nothing is logged. Its handler runs in a
	// goroutine of its own, and may block or call the store; past 1,024 waiting
	// lines, further ones are dropped.
	Logger *slog.Logger

	// KeepExpired makes [Restore] and [RestoreArchive] bring back the keys that were alive at the
	// restored instant and have expired since. Those then never expire. All others keep their expiry.
	KeepExpired bool
	// Occurrence tells [RestoreArchive] which time is meant, counting from 1, if the store's
	// clock was set back and came to the instant more than once.
	Occurrence int

	private //nolint:unused // package core reaches it through its promoted method

	sortAfter int64            // tests lower the size from which a load is sorted
	now       func() time.Time // tests replace the clock by which keys expire
	folder    disk.Folder      // tests replace the folder of the manifest and journal
}

type private = core.Private //nolint:unused // see the field

func (o *Options) withDefaults() (Options, error) {
	var opts Options
	if o != nil {
		opts = *o
	}
	opts.Memory, opts.Lease = cmp.Or(opts.Memory, 256<<20), cmp.Or(opts.Lease, defaultLease)
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	if opts.now == nil {
		opts.now = time.Now
	}
	if opts.Ordered && opts.Unordered {
		return opts, errors.New("the options ask for Ordered and Unordered: set one")
	}
	if opts.Memory < 64<<10 {
		return opts, fmt.Errorf("a memory budget of %d bytes: use 65536 or more", opts.Memory)
	}
	if opts.Lease < 2*time.Second {
		return opts, fmt.Errorf("a lease of %v: use 2s or more", opts.Lease)
	}
	if opts.Policy != nil {
		return opts, policy.Check(*opts.Policy)
	}
	return opts, nil
}

// settings returns what the store's parts need to know of the options.
func (o *Options) settings() core.Settings {
	return core.Settings{
		Archive: o.Archive, Retain: o.Retain, Relaxed: o.Relaxed, Standby: o.Standby, Lease: o.Lease, Policy: o.Policy,
		SortAfter: o.sortAfter, Now: o.now, Folder: cmp.Or(o.folder, core.FolderOf(o)),
	}
}

// shape returns the shape of a new store.
func (o *Options) shape(records bool) (manifest.Shape, error) {
	s := manifest.Shape{Records: records, Buckets: cmp.Or(o.Buckets, 8), First: o.First, Base: shard.Label(o.First)}
	if s.Window = cmp.Or(o.Window, s.Buckets); core.StartsSmall(o) {
		s.Window, s.Spreads = 1, true
	}
	if s.Buckets < 1 || s.Buckets > MaxBuckets {
		return s, fmt.Errorf("%d buckets: use 1 to %d", s.Buckets, MaxBuckets)
	}
	if s.Ordered = o.Ordered; records && o.Ordered {
		return s, errors.New("records are always in ID order: leave Ordered unset")
	}
	if !records {
		if o.Tokens < 0 || o.Tokens > MaxTokens {
			return s, fmt.Errorf("%d tokens: use 1 to %d", o.Tokens, MaxTokens)
		}
		if len(o.Separator) > 64 {
			return s, fmt.Errorf("a separator of %d bytes: use at most 64", len(o.Separator))
		}
		s.Tokens, s.Separator = roundUp(cmp.Or(o.Tokens, 4096), s.Buckets), []byte(o.Separator)
	}
	return s, s.Ring().Validate()
}

func roundUp(n, multiple int) int { return (n + multiple - 1) / multiple * multiple }

// match refuses options that describe some other store than m.
func (o *Options) match(m *manifest.Manifest) error {
	s, count, past := &m.Shape, len(m.Target().Buckets), m.History()
	never := func(had []int, n int) bool { return n != 0 && !past.Lost && !slices.Contains(had, n) }
	var asked, has string
	switch {
	case never(past.Counts, o.Buckets):
		return fmt.Errorf("the options ask for %d buckets, but the store has %d: leave Buckets 0, and use Expand or Resize to change it", o.Buckets, count)
	case never(past.Windows, o.Window):
		asked, has = fmt.Sprint("a window of ", o.Window), fmt.Sprint(s.Window)
	case never(past.Firsts, o.First):
		asked, has = fmt.Sprint("first bucket ", o.First), fmt.Sprint(s.First)
	case !s.Records && o.Tokens != 0 && !past.Lost && !past.HadTokens(o.Tokens):
		asked, has = fmt.Sprint(o.Tokens, " tokens"), fmt.Sprint(s.Tokens)
	case !s.Records && o.Separator != "" && o.Separator != string(s.Separator):
		asked, has = fmt.Sprintf("the separator %q", o.Separator), fmt.Sprintf("%q", s.Separator)
	case (o.Ordered && !s.Ordered) || (o.Unordered && s.Ordered):
		return fmt.Errorf("the store was created with Ordered %t, and the options ask for the other layout: leave Ordered and Unordered unset, or convert it by backup and restore", s.Ordered)
	case o.Engine != "" && !past.Lost && !slices.Contains(past.Engines, o.Engine):
		return fmt.Errorf("the options ask for engine %s, but the store uses %s: leave Engine empty, and use Relocate to change it",
			o.Engine, m.Bucket(m.Layout.Buckets[0]).Engine)
	default:
		return nil
	}
	return fmt.Errorf("the options ask for %s, but the store was created with %s: leave that option zero", asked, has)
}
