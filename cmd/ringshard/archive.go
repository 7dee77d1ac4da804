package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/internal/archive"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/store"
	_ "github.com/ringshard/ringshard/store/s3"
)

func retainFlag(c *cobra.Command, o *store.Options) {
	c.Flags().Var((*retention)(&o.Retain), "retain",
		`prune the archive of what no restore this far back needs, such as 7d, or "all" (default as before, at first all)`)
}

// archiveFlags give a new store an archive.
func archiveFlags(c *cobra.Command, o *store.Options) {
	c.Flags().StringVar(&o.Archive, "archive", "", "ship all writes to this `folder` or s3:// URL")
	retainFlag(c, o)
}

// withPieces runs work under a meter of the archive's pieces that it has read.
func withPieces(ctx context.Context, what string, work func(context.Context) error) error {
	m := newMeter(what)
	defer m.close()
	return work(archive.WithProgress(ctx, m.entries))
}

func (a *app) archive() *cobra.Command {
	c := &cobra.Command{
		Use: "archive", Short: "Set, renew, list, verify or restore a continuous archive",
		Long: `An archive has a store's history, and restores it as it was at any instant.

ARCHIVE is a folder, or s3://bucket/prefix with AWS_ACCESS_KEY_ID,
AWS_SECRET_ACCESS_KEY, and AWS_REGION or AWS_ENDPOINT_URL in the environment.
To list, verify or restore, it can also be the store that ships there.`,
		Args: cobra.NoArgs, RunE: func(c *cobra.Command, _ []string) error { return c.Help() },
	}
	c.AddCommand(a.archiveSet(), a.archiveRenew(), a.archiveList(), a.archiveVerify(), a.archiveRestore())
	return c
}

func (a *app) archiveSet() (c *cobra.Command) {
	o := store.Options{MustExist: true}
	c = verb("set STORE [ARCHIVE]", "Give a closed store an archive, and wait for its first base",
		`From then on every program that writes to the store ships there. "off" ends that.
Without ARCHIVE, --retain changes how much the present one keeps.`,
		"ringshard archive set data s3://backups/data --retain 7d\nringshard archive set data --retain all\nringshard archive set data off",
		func(ctx context.Context, args []string) error {
			switch o.Archive = append(args, "")[1]; {
			case len(args) == 1 && o.Retain == 0:
				return misuse("give an ARCHIVE, or --retain for the present one")
			case len(args) == 2 && o.Archive == "":
				return misuse(`ARCHIVE is empty: give a folder, an s3:// URL or "off"`)
			case o.Archive == store.NoArchive && o.Retain != 0:
				return misuse(`an archive that is "off" is left as it is: leave --retain out`)
			}
			if err := notService(args[0]); err != nil {
				return err
			}
			location, err := marker.Resolve(args[0])
			if err != nil {
				return err
			}
			var s interface {
				eitherKind
				SyncArchive(context.Context) error
			}
			s, err = store.Open(ctx, location, a.options(o))
			if errors.Is(err, store.ErrWrongKind) {
				s, err = store.OpenRecords(ctx, location, a.options(o))
			}
			if err != nil {
				return err
			}
			if o.Archive != store.NoArchive {
				err = s.SyncArchive(ctx)
			}
			stats, unread := s.Stats(ctx)
			if err := errors.Join(err, unread, s.Close()); err != nil {
				return err
			}
			return result(a, stats.Archive, func(p *page) {
				if stats.Archive == nil {
					p.line("the store has no archive now")
				} else {
					p.line("%s are archived in %s", amount(stats.Keys, stats.Bytes), stats.Archive.Location)
					p.retention(stats.Archive)
				}
			})
		})
	retainFlag(c, &o)
	return c
}

func (p *page) retention(s *store.ArchiveStats) {
	const day = 24 * time.Hour
	switch {
	case s.Retain == 0:
		p.line("it keeps everything")
	case s.Retain%day == 0:
		p.line("it keeps what a restore of the last %s needs", termfmt.Count(int64(s.Retain/day), "day"))
	default:
		p.line("it keeps what a restore of the last %s needs", termfmt.Duration(s.Retain))
	}
}

// archiveAt returns the archive of the store at a location, or the location itself if no store is there.
func (a *app) archiveAt(ctx context.Context, location string) (found string, err error) {
	if locator.IsURL(location) {
		if _, noServer := locator.Server(location); noServer != nil && !isService(location) {
			return location, nil //nolint:nilerr // it is no store's URL, so the archive's opening judges it
		}
		err = a.manage(ctx, location, reading, func(s managed) error {
			stats, err := s.Stats(ctx)
			if stats.Archive != nil {
				found = stats.Archive.Location
			}
			return err
		})
	} else {
		// The manifest is replaced whole, so it can be read while a service has the store open.
		folder, _ := marker.Resolve(location)
		data, unread := os.ReadFile(filepath.Join(folder, "MANIFEST"))
		if folder == "" || unread != nil {
			return location, nil
		}
		var m *manifest.Manifest
		if m, err = manifest.Decode(data); err == nil && m.Archive != nil {
			found = m.Archive.Location
		}
	}
	switch {
	case err != nil:
		return "", fmt.Errorf("find the archive of the store at %s: %w", locator.Redact(location), err)
	case found == "":
		return "", fmt.Errorf("the store at %s has no archive: give it one with 'ringshard archive set'", locator.Redact(location))
	}
	return found, nil
}

func (p *page) archive(report store.ArchiveReport) {
	for _, span := range report.Spans {
		p.line("restores any instant from %s to %s", exactly(span.From), exactly(span.To))
	}
	for _, jump := range report.Jumps {
		p.line("the store's clock was set from %s to %s", exactly(jump.From), exactly(jump.To))
	}
	for _, base := range report.Bases {
		p.line("base at %s: %s", exactly(base.Time), amount(base.Keys, base.Bytes))
	}
	p.line("%s in the log", termfmt.Count(int64(report.Segments), "segment"))
	for _, problem := range report.Problems {
		p.line("problem: %s", problem)
	}
}

// surveyWith runs a verb that prints an archive's report, even one with problems.
func (a *app) surveyWith(what string, survey func(context.Context, string) (store.ArchiveReport, error)) func(context.Context, []string) error {
	return func(ctx context.Context, args []string) error {
		location, err := a.archiveAt(ctx, args[0])
		if err != nil {
			return err
		}
		var report store.ArchiveReport
		err = withPieces(ctx, what, func(ctx context.Context) (err error) {
			report, err = survey(ctx, location)
			return err
		})
		if err != nil && len(report.Problems) == 0 {
			return err
		}
		return errors.Join(result(a, report, func(p *page) { p.archive(report) }), err)
	}
}

func (a *app) archiveList() *cobra.Command {
	return verb("list ARCHIVE", "Show the times that an archive can restore",
		"ARCHIVE can be the store that ships there. It finds gaps, and pieces that are missing\nor in cold storage, but reads too little to find all damage.",
		"ringshard archive list /mnt/archive/data\nringshard archive list data", a.surveyWith("list", store.ListArchive))
}

func (a *app) archiveVerify() *cobra.Command {
	return verb("verify ARCHIVE", "Read and check all that a restore could need",
		"ARCHIVE can be the store that ships there. A gap, or a missing or damaged piece, gives exit status 3.",
		"ringshard archive verify s3://backups/data", a.surveyWith("verify", store.VerifyArchive))
}

func (a *app) archiveRestore() (c *cobra.Command) {
	o := store.Options{Logger: warningLogger()}
	var at instant
	c = verb("restore STORE ARCHIVE", "Make a new store, of any shape, as it was at an instant",
		"The new store has no archive. Give it a new one with 'ringshard archive set'.",
		"ringshard archive restore data-new s3://backups/data\nringshard archive restore data-then /mnt/archive/data --at 2026-05-04T13:00:00Z",
		func(ctx context.Context, args []string) error {
			if err := errors.Join(notService(args[0]), notDatabase(args[0], restoreOverMarker), checkNewShape(c, &o)); err != nil {
				return err
			}
			if c.Flags().Changed("occurrence") && (o.Occurrence < 1 || at.IsZero()) {
				return misuse("--occurrence counts from 1, and needs --at")
			}
			from, err := a.archiveAt(ctx, args[1])
			if err != nil {
				return err
			}
			err = withPieces(ctx, "restore", func(ctx context.Context) error {
				return store.RestoreArchive(ctx, args[0], from, at.Time, a.options(o))
			})
			if errors.Is(err, store.ErrAmbiguous) {
				return fmt.Errorf("%w, with --occurrence", err)
			} else if err != nil {
				return err
			}
			a.servers = append(a.servers, o.Locations...)
			if err := a.manage(ctx, args[0], reading, func(s managed) error { return a.printStatus(ctx, s) }); err != nil {
				return fmt.Errorf("the store is restored, but its status cannot be shown: %w", err)
			}
			return nil
		})
	c.Flags().Var(&at, "at", "the instant, such as 2026-05-04T13:00:00Z, or 10m for that long ago (default the latest)")
	c.Flags().IntVar(&o.Occurrence, "occurrence", 0, "if the store's clock was set back and came to --at again, which time is meant, from 1")
	keepExpiredFlag(c, &o)
	newShapeFlags(c, &o, "as at that instant")
	return c
}
