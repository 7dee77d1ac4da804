package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/internal/archive"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/store"
	_ "github.com/ringshard/ringshard/store/s3"
)

// An instant is a flag such as 2026-05-04T13:00:00Z, or 10m for that long ago.
type instant struct{ time.Time }

func (i *instant) Set(text string) (err error) {
	var ago timeToLive
	if ago.Set(text) == nil {
		i.Time = time.Now().Add(-time.Duration(ago))
	} else if i.Time, err = time.Parse(time.RFC3339Nano, text); err != nil || i.IsZero() {
		return errors.New("give a time with its zone, such as 2026-05-04T13:00:00Z, or how long ago, such as 10m")
	}
	return nil
}

func (i *instant) String() string {
	if i.IsZero() {
		return ""
	}
	return exactly(i.Time)
}

func (*instant) Type() string { return "time" }

// exactly writes a time as --at reads it.
func exactly(t time.Time) string { return t.UTC().Format(time.RFC3339Nano) }

func retainFlag(c *cobra.Command, o *store.Options) {
	c.Flags().Var((*timeToLive)(&o.Retain), "retain", "prune the archive of what no restore this far back needs, such as 7d (default keep all)")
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
		Use: "archive", Short: "Set, list, verify or restore a continuous archive",
		Long: `An archive has a store's history, and restores it as it was at any instant.

ARCHIVE is a folder, or s3://bucket/prefix with AWS_ACCESS_KEY_ID,
AWS_SECRET_ACCESS_KEY, and AWS_REGION or AWS_ENDPOINT_URL in the environment.`,
		Args: cobra.NoArgs, RunE: func(c *cobra.Command, _ []string) error { return c.Help() },
	}
	c.AddCommand(a.archiveSet(), a.archiveList(), a.archiveVerify(), a.archiveRestore())
	return c
}

func (a *app) archiveSet() (c *cobra.Command) {
	o := store.Options{MustExist: true}
	c = verb("set STORE ARCHIVE", "Give a closed store an archive, and wait for its first base",
		`From then on every program that writes to the store ships there. "off" ends that.`,
		"ringshard archive set data s3://backups/data --retain 7d\nringshard archive set data off",
		func(ctx context.Context, args []string) error {
			if o.Archive = args[1]; o.Archive == "" {
				return misuse(`ARCHIVE is empty: give a folder, an s3:// URL or "off"`)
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
				}
			})
		})
	retainFlag(c, &o)
	return c
}

func (p *page) archive(report store.ArchiveReport) {
	for _, span := range report.Spans {
		p.line("restores any instant from %s to %s", exactly(span.From), exactly(span.To))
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
		var report store.ArchiveReport
		err := withPieces(ctx, what, func(ctx context.Context) (err error) {
			report, err = survey(ctx, args[0])
			return err
		})
		if err != nil && len(report.Problems) == 0 {
			return err
		}
		return errors.Join(result(a, report, func(p *page) { p.archive(report) }), err)
	}
}

func (a *app) archiveList() *cobra.Command {
	return verb("list ARCHIVE", "Show the times that an archive can restore", "It finds gaps and missing pieces, but reads too little to find all damage.",
		"ringshard archive list /mnt/archive/data", a.surveyWith("list", store.ListArchive))
}

func (a *app) archiveVerify() *cobra.Command {
	return verb("verify ARCHIVE", "Read and check all that a restore could need", "A gap, or a missing or damaged piece, gives exit status 3.",
		"ringshard archive verify s3://backups/data", a.surveyWith("verify", store.VerifyArchive))
}

func (a *app) archiveRestore() (c *cobra.Command) {
	var o store.Options
	var at instant
	c = verb("restore STORE ARCHIVE", "Make a new store, of any shape, as it was at an instant",
		"The new store has no archive. Give it a new one with 'ringshard archive set'.",
		"ringshard archive restore data-new s3://backups/data\nringshard archive restore data-then /mnt/archive/data --at 2026-05-04T13:00:00Z",
		func(ctx context.Context, args []string) error {
			if err := errors.Join(notService(args[0]), notBoltDatabase(args[0], restoreOverMarker), checkNewShape(c, &o)); err != nil {
				return err
			}
			o.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
			if err := withPieces(ctx, "restore", func(ctx context.Context) error {
				return store.RestoreArchive(ctx, args[0], args[1], at.Time, a.options(o))
			}); err != nil {
				return err
			}
			a.servers = append(a.servers, o.Locations...)
			if err := a.manage(ctx, args[0], reading, func(s managed) error { return a.printStatus(ctx, s) }); err != nil {
				return fmt.Errorf("the store is restored, but its status cannot be shown: %w", err)
			}
			return nil
		})
	c.Flags().Var(&at, "at", "the instant, such as 2026-05-04T13:00:00Z, or 10m for that long ago (default the latest)")
	newShapeFlags(c, &o, "as archived")
	return c
}
