package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/cmd/ringshard/internal/unpack"
	"github.com/ringshard/ringshard/internal/format/backupfile"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/store"
)

func (a *app) verify() *cobra.Command {
	return verb("verify STORE|BACKUP", "Check every record, tally and the balance, or a backup",
		"Damage is listed, and gives exit status 3. So does a backup that is cut short or altered.\nA backup is a file, which may be compressed, or - for standard input.",
		"ringshard verify data\nringshard verify data.backup.gz",
		func(ctx context.Context, args []string) error {
			if isBackup(args[0]) {
				return a.verifyBackup(ctx, args[0])
			}
			return a.manage(ctx, args[0], reading, func(s managed) error {
				report, err := s.Verify(ctx)
				if err == nil {
					return a.printReport(report, "ok")
				} else if len(report.Problems) > 0 {
					return errors.Join(a.printReport(report, "damaged"), err)
				}
				return err
			})
		})
}

// isBackup reports whether an argument names a file or a pipe that stands for no store.
func isBackup(location string) bool {
	info, err := os.Stat(location)
	if err != nil {
		return location == "-"
	}
	folder, err := marker.Resolve(location)
	return !info.IsDir() && err == nil && folder == location
}

// readBackup passes use the backup in a file, or in standard input for "-", unpacked.
func readBackup(ctx context.Context, path string, use func(io.Reader) error) error {
	in, err := input(ctx, path)
	if err != nil {
		return err
	}
	if err = unpack.OnlyFile(ctx, in, use); errors.Is(err, unpack.ErrBroken) {
		err = fmt.Errorf("%w: %w", store.ErrCorrupt, err)
	}
	return errors.Join(err, in.Close())
}

// A backupReport describes a whole backup.
type backupReport struct {
	Records bool `json:"records"`
	// Entries and Bytes count the keys and values. A backup of the first release also lists
	// the writes made while it ran, so there a key can count twice.
	Entries int64 `json:"entries"`
	Bytes   int64 `json:"bytes"`
}

func (a *app) verifyBackup(ctx context.Context, path string) error {
	var report backupReport
	err := readBackup(ctx, path, func(r io.Reader) error {
		in, err := backupfile.NewReader(r)
		if err != nil {
			return err
		}
		report.Records = in.Header.Records
		_, err = in.Each(func(op backend.Op) error {
			if op.Value != nil && !record.IsRangeDelete(op) {
				value, _ := record.Split(op.Key, op.Value)
				report.Entries, report.Bytes = report.Entries+1, report.Bytes+int64(len(record.UserKey(op.Key))+len(value))
			}
			return nil
		})
		return err
	})
	if err != nil {
		return fmt.Errorf("verify %s: %w", path, err)
	}
	return result(a, report, func(p *page) {
		p.line("ok: a whole backup of %s (%s)", termfmt.Count(report.Entries, "entry"), termfmt.Bytes(report.Bytes))
	})
}
