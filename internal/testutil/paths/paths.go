// Package paths gives a test the write and read paths, without a store around them.
// No checkpoint runs, so all that the test writes stays in the pending table.
package paths

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/ringshard/ringshard/backend"
	_ "github.com/ringshard/ringshard/backend/memory" // holds the buckets
	"github.com/ringshard/ringshard/internal/buckets"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/home"
	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/faults"
	"github.com/ringshard/ringshard/internal/write"
)

// Paths is a pipeline and a reader over two empty buckets. They keep the real clock, which
// a test controls with package synctest.
type Paths struct {
	Encoder   write.Encoder
	Pipeline  *write.Pipeline
	Reader    *read.Reader
	Snapshots *read.Snapshots
	// Append, if set, stands for the journal's.
	Append func() error
}

type journal struct{ paths *Paths }

func (j journal) Append(context.Context, []byte) error {
	if j.paths.Append == nil {
		return nil
	}
	return j.paths.Append()
}

func (journal) Rotate(context.Context) error { return nil }
func (journal) Trim(context.Context) error   { return nil }
func (journal) Close(bool) error             { return nil }

// New returns paths that are closed when the test ends.
func New(t *testing.T) *Paths { return open(t, false, 1<<20) }

// NewOrdered is New for an ordered store, with room for larger writes.
func NewOrdered(t *testing.T) *Paths { return open(t, true, 256<<20) }

func open(t *testing.T, ordered bool, memory int64) *Paths {
	ctx, usable := context.Background(), context.Context.Err
	places := assert.Must(locator.NewResolver(t.TempDir()))(t)
	config := buckets.Config{Places: places, Logger: slog.New(slog.DiscardHandler), Memory: memory}
	config.Home = assert.Must(home.Open(ctx, places, home.Config{Create: true, Folder: faults.NewMachine(0).Folder()}))(t)
	m := assert.Must(buckets.Design(places, manifest.Shape{Buckets: 2, Window: 2, Tokens: 4, Ordered: ordered}, "memory", nil))(t)
	set := assert.Must(buckets.Open(ctx, config, assert.Must(buckets.Create(ctx, config, m, manifest.Ready))(t)))(t)

	p := &Paths{Encoder: write.Encoder{Keyspace: m.Shape.Keyspace(), Limits: func() backend.Limits { return set.View().Limits }, Now: time.Now}}
	p.Pipeline = write.New(write.Config{Room: config.Memory, Logger: config.Logger, Limits: p.Encoder.Limits, Writable: usable}, journal{p}, write.NewReplayed(m))
	p.Reader = &read.Reader{
		Buckets: set, Tables: p.Pipeline.Tables, Keyspace: p.Encoder.Keyspace, Memory: config.Memory, Now: time.Now, Usable: usable, Owned: config.Home.Owned,
	}
	p.Snapshots = read.NewSnapshots(p.Reader)
	p.Pipeline.Start()
	t.Cleanup(func() {
		p.Pipeline.Stop()
		assert.Is(t, errors.Join(set.Close(), config.Home.Close()), nil)
	})
	return p
}

// Commit writes an op, unless it comes with an error.
func (p *Paths) Commit(op backend.Op, err error) error {
	if err != nil {
		return err
	}
	return p.Pipeline.Commit(context.Background(), &write.Write{Ops: []backend.Op{op}})
}
