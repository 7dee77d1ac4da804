package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/archive"
	"github.com/ringshard/ringshard/internal/backup"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/changelog"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/timeline"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/placement"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// NoArchive, as Settings.Archive, makes a store forget its archive.
const NoArchive = "off"

// RetainAll, as Settings.Retain, makes an archive keep everything again.
const RetainAll time.Duration = math.MaxInt64

// fileTimeSlack is how far a file's modification time can lag the clock.
const fileTimeSlack = 10 * time.Millisecond

// An attachment takes a store that is being opened to its archive, if it has one.
type attachment struct {
	*Opener
	record  *manifest.Archive // what the manifest's becomes
	shipper *archive.Shipper  // nil if this opening ships nothing
	// named says that the options name the archive, so that Open fails if it is another store's.
	named bool
	// mounts is what the manifest's Mounts become, with the archive's disk.
	mounts []string
}

// CheckArchive refuses options that cannot name an archive, before anything is created.
func (s *Opener) CheckArchive() error {
	if s.Retain < 0 {
		return fmt.Errorf("a Retain of %v: give a time above zero, RetainAll, or zero to leave it as it is", s.Retain)
	}
	if at := s.Archive; at == "" || at == NoArchive {
		return nil
	}
	storage, location, err := archive.Open(s.Archive)
	if err != nil {
		return err
	}
	if storage.Close(); SameArchive(location, s.Places.Home()) {
		return errors.New("the archive is the store's own folder: name one on another disk")
	}
	return nil
}

// CheckArchiveUnused comes before a store is created. After the loss of a machine, an
// empty store would be in the way of the restore.
func (s *Opener) CheckArchiveUnused(ctx context.Context) error {
	if at := s.Archive; at == "" || at == NoArchive {
		return nil
	}
	storage, location, err := archive.Open(s.Archive)
	if err != nil {
		return err
	}
	defer storage.Close()
	if archive.InUse(ctx, storage) {
		return fmt.Errorf("there is no store, but the archive %s holds another store's history: restore it, or give a new store an archive of its own", location)
	}
	return nil
}

// attach works out a store's archive from its manifest and the options, and writes nothing.
func (s *Opener) attach(m *manifest.Manifest) (*attachment, error) {
	a := &attachment{Opener: s, record: m.Archive, named: s.Archive != ""}
	switch {
	case s.ReadOnly || m.State != manifest.Ready:
		return a, nil
	case s.Archive == NoArchive, m.Archive == nil && !a.named:
		a.record = nil
		return a, nil
	}
	record := *cmp.Or(m.Archive, new(archive.NewRecord()))
	storage, location, err := archive.Open(cmp.Or(s.Archive, record.Location))
	if err != nil && a.named {
		return nil, err
	} else if err != nil { // the spool keeps the writes for a program that can ship them
		storage, location = archive.Unreachable(err), record.Location
	}
	if SameArchive(location, record.Location) && s.archiveOwner(m) != nil {
		if storage.Close(); a.named {
			return nil, s.archiveOwner(m)
		}
		s.Logger.Error("ringshard: this store's writes are not archived", "store", s.Places.Home(), "error", s.archiveOwner(m))
		a.record = new(record)
		a.record.Copy = true
		return a, nil
	}
	if record.Copy { // its marks have not kept up with its journal
		record = archive.NewRecord()
	}
	if !SameArchive(location, record.Location) { // it has been moved there, or is to begin there
		record.Fresh = true
	}
	disks := m.Clone()
	s.Site().NoteMount(disks, location)
	a.mounts = disks.Mounts
	record.Location, record.Retain, record.Home = location, cmp.Or(int64(s.Retain), record.Retain), ""
	if s.Retain == RetainAll {
		record.Retain = 0
	}
	logger := s.Logger.With("store", s.Places.Home(), "archive", location)
	changes := changelog.New(changelog.Config{
		Epoch: m.Epoch, Start: record.Mark, Clock: timeline.Resume(record.Time, record.Clock), Now: s.Now, Logger: logger,
	})
	config := archive.Config{
		Storage: storage, Store: m.Shape.ID, Shape: backup.Header(m), Log: changes, Memory: s.Memory, Logger: logger,
		Folder: s.SpoolFolder(), Room: changelog.RoomAt(s.Places.Home()),
		Owned: s.Home.Owned, Mounted: func() error { return placement.CheckMounted(disks, location) },
	}
	if config.Folder != nil {
		record.Home = s.Places.Home()
	}
	config.Archive = record
	a.record, a.shipper = &record, archive.New(config)
	return a, nil
}

// SameArchive reports whether two locations are one, even if a link leads to its folder.
func SameArchive(a, b string) bool {
	return a == b || (filepath.IsAbs(a) && filepath.IsAbs(b) && disk.RealPath(a) == disk.RealPath(b))
}

// archiveOwner returns an error if the archive in a manifest is that of the store which this one is a copy of.
func (s *Opener) archiveOwner(m *manifest.Manifest) error {
	if record := m.Archive; record.Copy || (record.Home != "" && home.Twin(s.Places.Home(), record.Home, m.Shape.ID) != "") {
		return fmt.Errorf("%w: this is a copy of the store in %s, which ships to %s; give this one an archive of its own, or %q",
			archive.ErrForeign, record.Home, record.Location, NoArchive)
	}
	return nil
}

// SpoolFolder returns the store's folder, or nil if its home is on a server.
func (s *Opener) SpoolFolder() disk.Folder {
	if s.Folder != nil || locator.IsURL(s.Places.Home()) {
		return s.Folder
	}
	return s.Owner.Dir(s.Places.Home())
}

// tee returns a receiver of the journal's replay that also passes the frames on to the archive.
// It must be called before the journal is opened, which writes to it.
func (a *attachment) tee(frame func(uint64, []byte) error) func(uint64, []byte) error {
	if a.shipper == nil {
		return frame
	}
	var modified time.Time
	for _, name := range journal.Names {
		if info, err := os.Stat(filepath.Join(a.Places.Home(), name)); err == nil && info.ModTime().After(modified) {
			modified = info.ModTime()
		}
	}
	written := a.Now()
	if last := modified.Add(fileTimeSlack); !modified.IsZero() && last.Before(written) {
		written = last
	}
	return func(epoch uint64, payload []byte) error {
		a.shipper.Log().Replayed(epoch, payload, written)
		return frame(epoch, payload)
	}
}

// settle stores the archive, and this opening's tag, in the manifest.
func (a *attachment) settle(ctx context.Context, set *buckets.Set) error {
	was := set.View().Manifest.Archive
	if a.record == was {
		return nil
	}
	// The archive and the spool have the only copy of a missing bucket.
	var needed error
	if missing := set.View().Whole(); missing != nil && was != nil && !was.Copy && (a.record == nil || a.record.Location != was.Location) {
		needed = fmt.Errorf("the store needs its archive %s to rebuild a bucket, so do that before you end or change it: %w", was.Location, missing)
	}
	if needed != nil && a.shipper == nil {
		return needed
	}
	if folder := a.SpoolFolder(); folder != nil && (was == nil || a.shipper == nil || was.Copy) {
		if err := changelog.RemoveSpool(folder); err != nil {
			return err
		}
	}
	if a.shipper != nil {
		if err := a.shipper.Connect(ctx); err != nil && (a.named || !errors.Is(err, archive.ErrForeign)) {
			return err
		}
		if needed != nil && !a.shipper.HasBase() { // one that has a base is the same archive, moved
			return needed
		}
		a.shipper.Note(a.record)
	}
	err := set.WithWriteLock(ctx, func(w *buckets.Writer) error {
		next := w.Manifest().Clone()
		next.Archive = a.record
		next.Mounts = slices.Compact(slices.Sorted(slices.Values(slices.Concat(next.Mounts, a.mounts))))
		return w.Save(ctx, next)
	})
	if was != nil && a.shipper != nil && was.Location == a.record.Location && errors.Is(err, backend.ErrNoSpace) {
		return nil // a store on a full disk must open, and its next checkpoint stores the tag
	}
	return err
}

// abandon frees the attachment of a store that has failed to open, and returns err.
func (a *attachment) abandon(err error) error {
	if a.shipper != nil {
		err = errors.Join(err, a.shipper.Close())
	}
	return err
}

// archived is the running store as its archive sees it.
type archived struct{ *Core }

func (a archived) Cut(ctx context.Context, paused func()) (*backup.Instant, error) {
	return backup.Cut(ctx, a.Buckets, a.Checkpointer, a.Snapshots, paused)
}

func (a archived) Amend(ctx context.Context, change func(*manifest.Archive)) error {
	return a.Buckets.WithWriteLock(ctx, func(w *buckets.Writer) error {
		next := w.Manifest().Clone()
		next.Archive = new(*next.Archive)
		change(next.Archive)
		return w.Save(ctx, next)
	})
}

// ArchiveStatus describes the archive that m names. If this opening ships nothing, it takes a look at that archive.
func (c *Core) ArchiveStatus(ctx context.Context, m *manifest.Manifest) archive.Status {
	if c.Archive != nil {
		return c.Archive.Status()
	}
	if err := c.Opener.archiveOwner(m); err != nil {
		return archive.Status{Err: err}
	}
	return archive.Inspect(ctx, m, c.Opener.SpoolFolder(), c.Opener.Now())
}

// BypassJournal runs a change to the buckets that the journal does not see, and has a new base follow.
func (c *Core) BypassJournal(ctx context.Context, change func() error) error {
	if c.Archive != nil {
		done, err := c.Archive.Bypass(ctx)
		if err != nil {
			return err
		}
		defer done()
	}
	return change()
}
