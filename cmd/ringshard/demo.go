package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"go/build"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/spf13/cobra"

	"github.com/ringshard/ringshard/cmd/ringshard/internal/termfmt"
	"github.com/ringshard/ringshard/cmd/ringshard/internal/transfer"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// A demo takes a folder's files through the three stages.
type demo struct {
	*app
	options   store.Options
	expanded  int
	from, dir string
	live      traffic
}

// A stage is one result of the demo.
type stage struct {
	Name    string             `json:"stage"`
	Moved   rebalance.Report   `json:"moved"`
	Took    time.Duration      `json:"took_ns"`
	Live    *served            `json:"live,omitempty"`
	Verify  store.VerifyReport `json:"verify"`
	Buckets []rebalance.Bucket `json:"buckets"`
}

func (a *app) demo() (c *cobra.Command) {
	d := demo{app: a}
	o := &d.options
	var parent string
	c = verb("demo", "Spread and expand under live traffic, then grow and lose a disk",
		`A store of a folder's files is spread and expanded, then reopened and compared with the
files. A second, small one grows by its policy, loses a disk, and is rebuilt from its
archive. Each stage is verified, and both stores are removed at the end.`,
		"ringshard demo\nringshard demo --from ~/photos --engine badger --buckets 6 --window 2 --expand 10",
		func(ctx context.Context, _ []string) (err error) {
			o.Window, d.expanded = fitShape(c, o.Buckets, o.Window, d.expanded)
			if err := checkShape(c, o); err != nil {
				return err
			}
			if d.expanded <= o.Buckets || d.expanded > store.MaxBuckets {
				return misuse("cannot expand %d buckets to %d: use more than %[1]d and at most %[3]d", o.Buckets, d.expanded, store.MaxBuckets)
			}
			if d.from == "" {
				if d.from, err = goSource(ctx); err != nil {
					return err
				}
			}
			if d.dir, err = os.MkdirTemp(parent, "ringshard-demo-"); err != nil {
				return err
			}
			return errors.Join(d.run(ctx), os.RemoveAll(d.dir))
		})
	c.Flags().StringVar(&d.from, "from", "", "the `folder` to load (default the source tree of the installed Go)")
	c.Flags().StringVar(&parent, "dir", "", "the `folder` to put the store in (default the temporary one)")
	ringFlags(c, &o.Buckets, &o.Window, &o.First, &d.expanded)
	c.Flags().IntVarP(&o.Tokens, "tokens", "T", 4096, "how many groups keys are hashed into")
	engineFlag(c, &o.Engine)
	orderedFlag(c, o)
	return c
}

func goSource(ctx context.Context) (string, error) {
	out, _ := exec.CommandContext(ctx, "go", "env", "GOROOT").Output() // the next root may do
	for _, root := range []string{strings.TrimSpace(string(out)), build.Default.GOROOT} {
		if _, err := os.Stat(filepath.Join(root, "src")); root != "" && err == nil {
			return filepath.Join(root, "src"), nil
		}
	}
	return "", misuse("Go's source tree is not on this machine: name a folder with --from")
}

func (d *demo) run(ctx context.Context) error {
	home := filepath.Join(d.dir, "files")
	s, err := store.Open(ctx, home, d.app.options(d.options))
	if err != nil {
		return err
	}
	if err := errors.Join(d.stages(ctx, s), s.Close()); err != nil {
		return err
	}
	if err := d.with(ctx, home, reading, func(s opened) error { return d.compare(ctx, s.keys) }); err != nil {
		return err
	}
	return unattended{d.app, d.dir, d.options.Engine, d.options.Ordered}.run(ctx)
}

func (d *demo) stages(ctx context.Context, s *store.Store) error {
	start := time.Now()
	if err := d.load(ctx, s); err != nil {
		return err
	}
	title := fmt.Sprintf("loaded %s from %s into %d of %d buckets", termfmt.Count(int64(len(d.live.files)), "file"), d.from, d.options.Window, d.options.Buckets)
	if err := d.printStage(ctx, s, stage{Name: "load", Took: time.Since(start)}, "Stage 1: "+title); err != nil {
		return err
	}
	for i, move := range []rebalance.Move{{Kind: rebalance.Spread}, {Kind: rebalance.Expand, Buckets: d.expanded}} {
		st, m := stage{Name: string(move.Kind)}, newMeter(move.String())
		live, err := d.live.during(ctx, s, func() (err error) {
			start := time.Now()
			st.Moved, err = s.Rebalance(ctx, move, &rebalance.Options{Progress: m.move})
			st.Took = time.Since(start)
			return err
		})
		if m.close(); err != nil {
			return err
		}
		st.Live = &live
		if err := d.printStage(ctx, s, st, fmt.Sprintf("Stage %d: %s moved %s", i+2, move, amount(st.Moved.Keys, st.Moved.Bytes))); err != nil {
			return err
		}
	}
	return nil
}

func (d *demo) load(ctx context.Context, s *store.Store) error {
	var skipped int64
	err := transfer.Walk(d.from, []string{d.dir}, func(f transfer.File) error {
		if f.Info.Mode().IsRegular() && f.Info.Size() <= store.MaxValueSize {
			d.live.files = append(d.live.files, file{path: f.Path, key: []byte(f.Key)})
		} else if !f.Info.IsDir() {
			skipped++
		}
		return ctx.Err()
	})
	if err != nil {
		return fmt.Errorf("read %s: %w", d.from, err)
	} else if len(d.live.files) == 0 {
		return fmt.Errorf("%s has no file to load: name another folder with --from", d.from)
	} else if skipped > 0 {
		note("left out as links, special files or over %d MiB: %d", store.MaxValueSize>>20, skipped)
	}
	m := newMeter("load")
	defer m.close()
	_, err = s.Load(ctx, func(yield func(store.Entry, error) bool) {
		for i := range d.live.files {
			f := &d.live.files[i]
			data, err := os.ReadFile(f.path)
			if f.sum = xxhash.Sum64(data); !yield(store.Entry{Key: f.key, Value: data}, err) {
				return
			}
			m.entries(int64(i+1), int64(len(d.live.files)))
		}
	})
	return err
}

// printStage verifies a store, and shows it below a title.
func (a *app) printStage(ctx context.Context, s *store.Store, st stage, title string) (err error) {
	if st.Verify, err = s.Verify(ctx); err != nil {
		return err
	}
	stats, err := s.Stats(ctx)
	if err != nil {
		return err
	}
	st.Buckets = stats.Buckets
	return result(a, st, func(p *page) {
		p.line("%s in %s", title, termfmt.Duration(st.Took))
		p.buckets(st.Buckets, noRemark)
		if l := st.Live; l != nil {
			p.line("  live: %s, the slowest %s; %s, the slowest %s", termfmt.Count(l.Reads, "read"), termfmt.Duration(l.SlowestRead), termfmt.Count(l.Writes, "write"), termfmt.Duration(l.SlowestWrite))
		}
		p.line("  verify: ok, %s, digest %s", amount(st.Verify.Keys, st.Verify.Bytes), st.Verify.Digest)
		p.line("")
	})
}

var errMismatch = errors.New("mismatch")

func (d *demo) compare(ctx context.Context, s *store.Store) error {
	holds := func(key, want []byte) error {
		got, err := s.Get(ctx, key)
		if err == nil && !bytes.Equal(got, want) {
			err = errMismatch
		}
		if err != nil {
			return fmt.Errorf("after reopening, %q: %w", key, err)
		}
		return nil
	}
	m, files, written := newMeter("compare"), int64(len(d.live.files)), d.live.written()
	defer m.close()
	for i, f := range d.live.files {
		want, err := os.ReadFile(f.path)
		if err == nil && xxhash.Sum64(want) != f.sum {
			err = fmt.Errorf("%w: %s has changed since it was loaded; use a folder that is at rest", errMismatch, f.path)
		}
		if err == nil {
			err = holds(f.key, want)
		}
		if err != nil {
			return err
		}
		m.entries(int64(i+1), files)
	}
	for key, want := range written {
		if err := holds([]byte(key), want); err != nil {
			return err
		}
	}
	stats, err := s.Stats(ctx)
	if want := files + int64(len(written)); err == nil && stats.Keys != want {
		err = fmt.Errorf("%w: after reopening, the store has %d keys, not %d", errMismatch, stats.Keys, want)
	}
	if m.close(); err != nil {
		return err
	}
	return result(d.app, map[string]int64{"files_compared": files, "live_keys_compared": int64(len(written))}, func(p *page) {
		p.line("Reopened: all %s match their files, and all %s their last write.", termfmt.Count(files, "value"), termfmt.Count(int64(len(written)), "live key"))
		p.line("")
	})
}
