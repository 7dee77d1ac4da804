package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/internal/format/marker"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/standin"
	"github.com/ringshard/ringshard/store"
)

func (a *app) leftovers() *cobra.Command {
	return verb("leftovers PATH", "List the data that removed bbolt databases have left",
		"The file of a database of package store/bbolt only names a folder with its data. This lists\n"+
			"those whose file is gone: in the folder PATH, or beside the file PATH.", "ringshard leftovers /var/lib/app",
		func(_ context.Context, args []string) error {
			dir, err := filepath.Abs(args[0])
			if err != nil {
				return err
			}
			dir = disk.RealPath(dir)
			if info, err := os.Stat(dir); err != nil || !info.IsDir() {
				dir = filepath.Dir(dir)
			}
			if _, err := os.ReadDir(dir); err != nil {
				return err
			}
			found := append([]standin.Leftover{}, standin.Leftovers(dir)...)
			return result(a, found, func(p *page) {
				if len(found) == 0 {
					p.line("no leftovers in %s", dir)
				}
				describeLeftovers(p, found)
			})
		})
}

// printLeftoversBeside adds to a result in words, if its location is the path of a marker.
func (a *app) printLeftoversBeside(location string) error {
	var p page
	if folder, err := marker.Resolve(location); err == nil && folder != location && !a.json {
		describeLeftovers(&p, standin.Leftovers(filepath.Dir(folder)))
	}
	_, err := p.WriteTo(os.Stdout)
	return err
}

func describeLeftovers(p *page, found []standin.Leftover) {
	for _, left := range found {
		p.line("leftover: %s (%s) has lost its database file; 'ringshard free' removes it", left.Folder, termfmt.Bytes(left.Bytes))
	}
}

func (a *app) free() *cobra.Command {
	var yes bool
	c := verb("free FOLDER...", "Remove the data that a removed bbolt database has left",
		"Its shards on other disks and servers go too, and so does the original that a conversion has kept.\n"+
			"It refuses a folder that is open, or whose file it can find. It cannot know of a file that\n"+
			"was copied elsewhere, or moved to another disk, and has not been opened there yet.",
		"ringshard free app.db.ringshard-1a2b3c4d --yes",
		func(_ context.Context, args []string) error {
			if !yes {
				return misuse("free deletes all the data in the folders that it is given: confirm with --yes")
			}
			for _, given := range args {
				folder, err := filepath.Abs(given)
				if err != nil {
					return err
				}
				folder = filepath.Join(disk.RealPath(filepath.Dir(folder)), filepath.Base(folder))
				if err := standin.Free(folder, *a.options(store.Options{})); err != nil {
					return fmt.Errorf("free %s: %w", given, err)
				}
				if err := result(a, map[string]string{"freed": folder}, func(p *page) { p.line("freed %s", folder) }); err != nil {
					return err
				}
			}
			return nil
		})
	c.Flags().BoolVar(&yes, "yes", false, "confirm")
	return c
}
