// Bench measures ringshard beside the stores that it is built on, in one process
// and in turns. It prints a table, and writes JSON, lines for benchstat and SVG
// charts. docs/benchmarks.md describes each experiment.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/signal"
	"runtime/pprof"
	"slices"
	"syscall"

	_ "github.com/ringshard/ringshard/backend/badger"
	_ "github.com/ringshard/ringshard/backend/pebble"
	_ "github.com/ringshard/ringshard/backend/postgres"
	"github.com/ringshard/ringshard/internal/testutil/servertest"
)

// A bench is one run of the tool.
type bench struct {
	config
	work     string // the folder that is removed at the end
	names    int
	data     *dataset
	postgres *servertest.Postgres
	results  results
}

// The experiments, in the order in which they run.
var experiments = []struct {
	name    string
	regular bool
	run     func(*bench, context.Context) error
}{
	{"serve", true, (*bench).serve},
	{"move", true, (*bench).move},
	{"live", true, (*bench).live},
	{"load", true, (*bench).load},
	{"scan", true, (*bench).scan},
	{"large", true, (*bench).large},
	{"instants", true, (*bench).instants},
	{"archive", false, (*bench).archive},
	{"heap", false, (*bench).heap},
	{"size", false, (*bench).size},
	{"bbolt", true, (*bench).sameProgram},
	{"badger", false, (*bench).badgerProgram},
	{"switch", false, (*bench).switching},
	{"disks", false, (*bench).onDisks},
	{"scale", false, (*bench).scale},
}

func main() {
	log.SetFlags(log.Ltime)
	c, err := parse(os.Args[1:])
	if errors.Is(err, flag.ErrHelp) {
		return
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	if err := run(ctx, c, os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, c config, out io.Writer) (err error) {
	b := &bench{config: c, data: newDataset(c.Keys, c.Value, c.Zipfian), results: newResults(c)}
	b.data.sequential = c.Sequential
	if err := os.MkdirAll(c.out, 0o750); err != nil {
		return err
	}
	if b.work, err = os.MkdirTemp(c.dir, "ringshard-bench-"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(b.work)) }()
	if slices.Contains(c.Engines, "postgres") && (len(c.disks) == 0 || len(c.Only) > 1) {
		if b.postgres, err = servertest.NewPostgres(c.dir, "shared_buffers=1GB", "max_wal_size=8GB", fmt.Sprint("max_connections=", c.Writers+100)); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, b.postgres.Close()) }()
	}
	if c.profile != "" {
		f, failure := os.Create(c.profile)
		if failure != nil {
			return failure
		}
		defer func() {
			pprof.StopCPUProfile()
			err = errors.Join(err, f.Close())
		}()
		if err := pprof.StartCPUProfile(f); err != nil {
			return err
		}
	}
	for _, e := range experiments {
		if slices.Contains(c.Only, e.name) {
			if err := e.run(b, ctx); err != nil {
				return fmt.Errorf("%s: %w", e.name, err)
			}
		}
	}
	return b.results.write(out, c.out)
}
