package main

import (
	"context"

	"github.com/spf13/cobra"
)

func (a *app) archiveRenew() *cobra.Command {
	return verb("renew STORE", "Make a store's lost archive anew, and wait for its first base",
		"A store waits for an archive that is away, and goes on with it when it returns.\nUse this only if it will not return. An archive that is in place is left as it is.",
		"ringshard archive renew data",
		func(ctx context.Context, args []string) error {
			return a.manage(ctx, args[0], writing, func(s managed) error {
				if err := s.RenewArchive(ctx); err != nil {
					return err
				}
				stats, err := s.Stats(ctx)
				if err != nil {
					return err
				}
				return result(a, stats.Archive, func(p *page) { describeArchive(p, *stats.Archive) })
			})
		})
}
