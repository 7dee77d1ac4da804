package main

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/rebalance"
)

// noteUnusedFlags names the flags that have no effect with a verb's other arguments. They
// are not refused, so that one script can serve both a running service and a closed store.
func noteUnusedFlags(c *cobra.Command, args []string) {
	unused := func(why string, names ...string) {
		for _, name := range names {
			if c.Flags().Changed(name) {
				note("--%s has no effect: %s", name, why)
			}
		}
	}
	set := func(name string) bool {
		on, err := c.Flags().GetBool(name)
		return err == nil && on
	}
	if slices.ContainsFunc(args[:min(len(args), 1)], isService) {
		unused("the service has opened its store with options of its own", "memory", "partial", "server")
	} else {
		unused("only the URL of a service takes a token", "token-file")
	}
	if set("records") {
		unused("records are dealt by their IDs", "tokens", "separator")
	}
	if set("dry-run") {
		unused("a dry run starts nothing", "detach")
	}
}

// noteUnusedPlaces names the engine and the locations of a resize that makes no bucket.
func noteUnusedPlaces(ctx context.Context, s managed, move rebalance.Move, o *rebalance.Options) {
	if move.Kind != rebalance.Resize || o.Engine == "" && o.Locations == nil {
		return
	}
	if stats, err := s.Stats(ctx); err == nil && stats.Spread && stats.Move == nil && move.Buckets < len(stats.Buckets) {
		note("--engine and --location have no effect: %s makes no bucket; 'ringshard relocate' moves those that stay", move)
	}
}
