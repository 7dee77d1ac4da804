// Package transfer imports data into a store from the files that people have, and exports it.
//
// An import keeps three rules. It never changes its source. It stores nothing
// until all of the source has been checked. And whatever it assumes, changes or
// leaves out, it says in a note.
package transfer

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/unpack"
	"github.com/ringshard/ringshard/internal/write"
	"github.com/ringshard/ringshard/store"
)

// A Report says what an import did.
type Report struct {
	Entries int64 `json:"entries"`
	// Repeated counts entries whose key an earlier one had. The last is kept.
	Repeated int64 `json:"repeated"`
	// Replaced counts keys that the store had already. It is -1, for unknown, in a shared store.
	Replaced int64 `json:"replaced"`
	// Expired counts entries whose time had passed. They replace their keys' values, and are hidden.
	Expired int64 `json:"expired,omitempty"`
	// Notes tell what was assumed, or left out.
	Notes []string `json:"notes"`
}

// A Target is the store that an import fills.
type Target interface {
	Stats(context.Context) (store.Stats, error)
	LoadItems(context.Context, iter.Seq2[store.Item, error]) (int64, error)
}

// An entry is a key of a source, with all that is known of it.
type entry struct {
	key, value []byte
	expires    time.Time // zero for never
	line       int       // 0 in a source without lines
	// problem says why a row gives no key and value. The rows after it can still be read.
	problem error
}

// A visitor takes an entry. The bytes are valid only during the call.
type visitor func(entry) error

// A source can be read more than once. Each reading adds to n what it has assumed or left out.
type source interface {
	each(n *notes, visit visitor) error
}

// errEnough ends a visit early.
var errEnough = errors.New("enough")

func atLine(line int, err error) error { return fmt.Errorf("line %d: %w", line, err) }

// Import reads all of a source to check it, and then again to store it. So a bad
// entry leaves the store as it was. The source is only read.
func Import(ctx context.Context, s Target, path string, o Options) (report Report, err error) {
	before, err := s.Stats(ctx)
	if err != nil {
		return report, err
	}
	scratch, err := os.MkdirTemp("", "ringshard-import-")
	if err != nil {
		return report, unpack.NoRoom(err)
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	im := importer{options: o, limits: before}
	if im.from, err = open(ctx, path, o, scratch, append(ownFiles(before), scratch)); err == nil {
		report, err = im.check(ctx, scratch)
	}
	if err != nil {
		return Report{}, fmt.Errorf("%w (nothing was imported)", err)
	}
	if stored, err := im.load(ctx, s, report.Entries); err != nil {
		return Report{}, fmt.Errorf("%w (%d of %d entries were imported; importing again is harmless)", err, stored, report.Entries)
	}
	if o.Shared {
		report.Replaced = -1
		return report, nil
	}
	after, err := s.Stats(ctx)
	// The store deletes expired keys meanwhile, which can only put this count off.
	distinct := report.Entries - report.Repeated
	report.Replaced = min(max(distinct-(after.Keys-before.Keys), 0), distinct)
	return report, err
}

// ownFiles lists what belongs to a store, and so is no part of a folder that holds it.
func ownFiles(s store.Stats) []string {
	own, parents := []string{s.Location}, map[string]bool{}
	for _, b := range s.Buckets {
		own, parents[filepath.Dir(b.Location)] = append(own, b.Location), true
	}
	for parent := range parents {
		markers, _ := fs.Glob(os.DirFS(parent), "ringshard-home-*") // the pattern is valid
		for _, name := range markers {
			own = append(own, filepath.Join(parent, name))
		}
	}
	return own
}

// An importer makes the passes over a source.
type importer struct {
	from    source
	options Options
	limits  store.Stats
	hash    maphash.Hash
	checked uint64 // the hash of the entries that check saw
}

// each visits the entries that the store can take, and leaves their hash in im.hash.
func (im *importer) each(ctx context.Context, n *notes, visit visitor) error {
	im.hash.Reset()
	var skipped error // the first problem
	anyGood := false
	err := im.from.each(n, func(e entry) error {
		problem := im.problem(e)
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case problem == nil:
			expires, err := write.ExpiryAt(e.expires)
			if err != nil {
				n.count("keys that expire after April 2262: %s; in the store they do not expire", e.place())
				e.expires = time.Time{}
			}
			maphash.WriteComparable(&im.hash, [3]int64{int64(len(e.key)), int64(len(e.value)), expires})
			_, _ = im.hash.Write(e.key) // a hash cannot fail
			_, _ = im.hash.Write(e.value)
			anyGood = true
			return visit(e)
		case im.options.SkipBad:
			if skipped == nil {
				skipped = fmt.Errorf("every entry is bad; %s: %w", e.place(), problem)
			}
			n.count("bad entries: %s; they were left out", e.place())
			return nil
		}
		return fmt.Errorf("%s: %w; --skip-bad leaves such entries out", e.place(), problem)
	})
	if err == nil && !anyGood {
		return skipped
	}
	return err
}

func (im *importer) problem(e entry) error {
	switch size := len(im.options.Prefix) + len(e.key); {
	case e.problem != nil:
		return e.problem
	case len(e.key) == 0:
		return errors.New("the key is empty: fill it in, or remove the entry")
	case size > im.limits.MaxKeySize:
		return fmt.Errorf("%w: a key of %d bytes; this store takes up to %d", store.ErrTooLarge, size, im.limits.MaxKeySize)
	case len(e.value) > im.limits.MaxValueSize:
		return fmt.Errorf("%w: a value of %d bytes; this store takes up to %d", store.ErrTooLarge, len(e.value), im.limits.MaxValueSize)
	}
	return nil
}

func (im *importer) check(ctx context.Context, scratch string) (report Report, err error) {
	var n notes
	seen := repeats{dir: scratch}
	defer func() { err = errors.Join(err, seen.close()) }()
	lines, now := false, time.Now()
	if err := im.each(ctx, &n, func(e entry) error {
		if !e.expires.IsZero() && !e.expires.After(now) {
			report.Expired++
		}
		if report.Entries++; e.line == 0 {
			return unpack.NoRoom(seen.add(e.key, int(report.Entries)))
		}
		lines = true
		return unpack.NoRoom(seen.add(e.key, e.line))
	}); err != nil {
		return report, err
	}
	im.checked = im.hash.Sum64()
	var first repeat
	switch report.Repeated, first, err = seen.count(); {
	case err != nil:
		return report, unpack.NoRoom(err)
	case report.Entries == 0:
		n.add("the source has no entries")
	case report.Repeated > 0 && lines:
		n.add("line %d is the first to repeat a key, that of line %d", first.position, first.earlier)
	case report.Repeated > 0:
		if err := im.nameRepeat(ctx, &n, first.position); err != nil {
			return report, err
		}
	}
	if report.Notes = n.list(); im.options.Strict && len(report.Notes) > 0 {
		return report, fmt.Errorf("--strict allows no note, and there would be these:\n\t%s", strings.Join(report.Notes, "\n\t"))
	}
	return report, nil
}

// nameRepeat notes the key of the entry at a position, counted from 1.
func (im *importer) nameRepeat(ctx context.Context, n *notes, position int) error {
	return im.each(ctx, new(notes), func(e entry) error {
		if position--; position == 0 {
			n.add("%s is the first that two entries share", e.place())
		}
		return nil
	})
}

func (im *importer) load(ctx context.Context, s Target, total int64) (stored int64, err error) {
	stored, err = s.LoadItems(ctx, func(yield func(store.Item, error) bool) {
		var done int64
		err := im.each(ctx, new(notes), func(e entry) error {
			if !yield(store.Item{Entry: store.Entry{Key: append([]byte(im.options.Prefix), e.key...), Value: e.value}, Expires: e.expires}, nil) {
				return errEnough
			}
			if done++; im.options.Progress != nil {
				im.options.Progress(done, total)
			}
			return nil
		})
		if err != nil && !errors.Is(err, errEnough) {
			yield(store.Item{}, err)
		}
	})
	if err == nil && im.hash.Sum64() != im.checked {
		err = errors.New("the source changed while it was read")
	}
	return stored, err
}
