package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/store"
)

func (a *app) repair() *cobra.Command {
	var yes bool
	c := verb("repair STORE", "Drop damaged records, so that the store is sound again",
		"They are deleted for good, and listed; the exit status is then 3. To keep the\nstore as it is, use salvage.", "ringshard repair data --yes",
		func(ctx context.Context, args []string) error {
			if !yes {
				return misuse("repair deletes the damaged records that verify lists: confirm with --yes")
			}
			return a.with(ctx, args[0], writing, func(s opened) error {
				report, err := s.Repair(ctx)
				if err != nil {
					return errors.Join(err, a.printReport(report, "not repaired"))
				}
				return cmp.Or(a.printReport(report, "sound"), lost(report, "it is sound now"))
			})
		})
	c.Flags().BoolVar(&yes, "yes", false, "confirm")
	return c
}

func (a *app) salvage() (c *cobra.Command) {
	var o store.Options
	c = verb("salvage STORE NEW", "Copy all that is readable into a new store",
		"STORE need not open, and is not changed. What was lost is listed; the exit status is then 3.", "ringshard salvage data data-new",
		func(ctx context.Context, args []string) error {
			if err := errors.Join(notService(args...), checkNewShape(c, &o)); err != nil {
				return err
			}
			if filepath.Clean(args[0]) == filepath.Clean(args[1]) {
				return misuse("salvage makes a new store: give NEW another location than STORE")
			}
			from, err := marker.Resolve(args[0])
			if err != nil {
				return err
			}
			report, err := store.Salvage(ctx, from, args[1], a.options(o))
			if err != nil {
				return err
			}
			return cmp.Or(a.printReport(report, "salvaged"), lost(report, "all that was readable is in "+locator.Redact(args[1])))
		})
	newShapeFlags(c, &o, "as in STORE")
	return c
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func (a *app) backup() *cobra.Command {
	var force bool
	c := verb("backup STORE [FILE]", "Write a checksummed copy of one instant", "Without FILE, or with -, it goes to standard output.",
		"ringshard backup data data.backup\nringshard backup http://localhost:8080/admin | gzip > data.backup.gz",
		func(ctx context.Context, args []string) error {
			path := append(args, "-")[1]
			if path == "-" && isTerminal(os.Stdout) {
				return misuse("a backup is binary: name a file, or redirect the output")
			}
			return a.manage(ctx, args[0], reading, func(s managed) error {
				stats, err := s.Stats(ctx)
				if err != nil {
					return err
				}
				const perKey = 18 // its label, checksum and two lengths
				var written int64
				m := newMeter("backup")
				err = output(path, stats.Location, force, func(w io.Writer) error {
					return s.Backup(ctx, writerFunc(func(p []byte) (int, error) {
						written += int64(len(p))
						m.update(written, max(written, stats.Bytes+perKey*stats.Keys), func() string { return termfmt.Bytes(written) })
						return w.Write(p)
					}))
				})
				if m.close(); err != nil || path == "-" {
					return err
				}
				return result(a, map[string]int64{"bytes": written}, func(p *page) { p.line("wrote %s to %s", termfmt.Bytes(written), path) })
			})
		})
	c.Flags().BoolVar(&force, "force", false, "replace FILE if it exists")
	return c
}

const restoreOverMarker = "to restore in its place, move it away first"

func (a *app) restore() (c *cobra.Command) {
	o := store.Options{Logger: warningLogger()}
	c = verb("restore STORE [FILE]", "Make a new store, of any shape, from a backup",
		"Without FILE, or with -, the backup comes from standard input. It may be compressed,\nor alone in a zip or tar file. One that is cut short or damaged leaves no store.",
		"ringshard restore data-new data.backup --buckets 16 --engine pebble",
		func(ctx context.Context, args []string) error {
			if err := errors.Join(notService(args[0]), notDatabase(args[0], restoreOverMarker), checkNewShape(c, &o)); err != nil {
				return err
			}
			if err := readBackup(ctx, append(args, "-")[1], func(backup io.Reader) error {
				return store.Restore(ctx, args[0], backup, a.options(o))
			}); err != nil {
				return err
			}
			a.servers = append(a.servers, o.Locations...)
			return a.manage(ctx, args[0], reading, func(s managed) error { return a.printStatus(ctx, s) })
		})
	keepExpiredFlag(c, &o)
	newShapeFlags(c, &o, "as backed up")
	return c
}

func (a *app) rehome() *cobra.Command {
	return verb("rehome STORE NEW", "Move a closed store's manifest and journal",
		"The buckets stay where they are. For a home on a server, relocate them to servers first.", "ringshard rehome data etcd://etcd1:2379/orders",
		func(ctx context.Context, args []string) error {
			if err := errors.Join(notService(args...), notDatabase(args[0], "its home must stay beside it, but relocate can move its buckets")); err != nil {
				return err
			}
			if err := store.Rehome(ctx, args[0], args[1], a.options(store.Options{})); err != nil {
				return err
			}
			home := locator.Redact(args[1])
			return result(a, map[string]string{"location": home}, func(p *page) { p.line("open the store at %s from now on", home) })
		})
}
