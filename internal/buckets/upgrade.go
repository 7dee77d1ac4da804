package buckets

import "context"

// Upgrade raises the format of a store that an earlier release wrote. All that an older format
// holds is valid in this one, so the upgrade is one save of the manifest, which is atomic.
// It must come before anything is written that the earlier release would misread.
func (s *Set) Upgrade(ctx context.Context) error {
	return s.WithWriteLock(ctx, func(w *Writer) error {
		if !w.manifest.Outdated {
			return nil
		}
		return w.Save(ctx, w.manifest)
	})
}

// Upgraded reports whether the store has this release's format on disk. Any save of the manifest brings that about.
func (s *Set) Upgraded() bool { return !s.writer.outdated.Load() }
