package integrity

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/journal"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

// errForeignManifest is damage that Repair must not write over.
var errForeignManifest = errors.New("the manifest is another store's, or another process has written it")

// isDamage reports whether err means that stored bytes are wrong, gone or unreadable,
// and not that they are out of reach for now.
func isDamage(err error) bool {
	return errors.Is(err, backend.ErrCorrupt) || errors.Is(err, backend.ErrNotExist) || errors.Is(disk.Unflatten(err), syscall.EIO)
}

// homeFinding describes damage to the manifest or the journal, or to the store as a whole.
func homeFinding(config buckets.Config, format string, args ...any) Finding {
	return Finding{Kind: Unreadable, Bucket: -1, Location: config.Places.Home(), Detail: fmt.Sprintf(format, args...)}
}

// checkHome reads the manifest and the journal as the next Open would, and returns the damage to each.
func (v *Verifier) checkHome(ctx context.Context, found func(Finding)) (inManifest, inJournal, err error) {
	err = v.set.WithWriteLock(ctx, func(w *buckets.Writer) error {
		m := w.Manifest() // whose epoch stays live while the lock is held
		inManifest = checkManifest(ctx, w.Home, m)
		inJournal = v.writes.WithJournal(ctx, func(live journal.Journal) error {
			return journal.Check(ctx, live, w.Home.OpenJournal, journal.Replay{Store: m.Shape.ID, Epoch: m.Epoch, Frozen: m.Frozen == m.Epoch, Frame: parseFrame})
		})
		// A folder puts back a file that was deleted or replaced, even by an equal one, and says so once.
		if folder, ok := w.Home.(interface{ CheckFiles(context.Context) error }); ok && !w.ReadOnly {
			if err := folder.CheckFiles(ctx); err != nil && (inManifest != nil || inJournal == nil) {
				inManifest = err
			}
		}
		for _, err := range []error{inManifest, inJournal} {
			if isDamage(err) {
				found(homeFinding(w.Config, "%v", err))
			} else if err != nil {
				return err
			}
		}
		return nil
	})
	return inManifest, inJournal, err
}

func parseFrame(_ uint64, payload []byte) error {
	_, err := record.ParseOps(payload)
	return err
}

func checkManifest(ctx context.Context, h home.Home, want *manifest.Manifest) error {
	data, err := h.ReadManifest(ctx)
	if errors.Is(err, home.ErrNoStore) || errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w: the manifest is missing", backend.ErrCorrupt)
	} else if err != nil {
		return err
	}
	switch stored, err := manifest.Decode(data); {
	case errors.Is(err, backend.ErrCorrupt):
		return err
	case err != nil: // this process wrote no other format, so the number is damaged
		return fmt.Errorf("%w: the manifest has a wrong format number", backend.ErrCorrupt)
	case stored.Shape.ID != want.Shape.ID || stored.Generation > want.Generation+1: // a failed save may have taken effect
		return fmt.Errorf("%w: %w", backend.ErrCorrupt, errForeignManifest)
	case stored.Generation < want.Generation:
		return fmt.Errorf("%w: the manifest is an older copy, at generation %d of %d", backend.ErrCorrupt, stored.Generation, want.Generation)
	}
	return nil
}

// repairHome writes a damaged manifest and journal anew from memory, and reads them back.
func (v *Verifier) repairHome(ctx context.Context, found func(Finding)) error {
	inManifest, inJournal, err := v.checkHome(ctx, found)
	switch {
	case err != nil || (inManifest == nil && inJournal == nil):
		return err
	case errors.Is(inManifest, errForeignManifest):
		return fmt.Errorf("%w; back the store up before you close it", inManifest)
	}
	err = v.set.WithWriteLock(ctx, func(w *buckets.Writer) error { return w.Save(ctx, w.Manifest()) })
	if err == nil && inJournal != nil {
		err = v.writes.RenewJournal(ctx)
	}
	if err == nil {
		inManifest, inJournal, err = v.checkHome(ctx, func(Finding) {})
	}
	if err = errors.Join(err, inManifest, inJournal); err != nil {
		return fmt.Errorf("%w; that could not be written anew, so back the store up before you close it", err)
	}
	return nil
}
