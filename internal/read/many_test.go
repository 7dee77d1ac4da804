package read_test

import (
	"fmt"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/memory"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/testutil/assert"
	"github.com/ringshard/ringshard/internal/testutil/faults"
)

// A bucket's share of a piece is one record here, and a label has about eight.
func TestAScanOfManyBucketsAsksOnlyThoseWhoseLabelsItReaches(t *testing.T) {
	const many, tokens, keys = 64, 256, 2000
	for _, disks := range []int{1, 2} {
		var scans atomic.Int64
		r, dir, engine := &rig{T: t}, t.TempDir(), fmt.Sprint("many", engines.Add(1))
		backend.Register(engine, faults.Wrap(memory.New(), 0, func(call faults.Call, do func() error) error {
			if call.Name == "scan" {
				scans.Add(1)
			}
			return do()
		}))
		for i := range disks {
			r.locations = append(r.locations, filepath.Join(dir, fmt.Sprint(i)))
		}
		r.open(engine, manifest.Shape{Buckets: many, Window: many, Tokens: tokens}, 1<<20, dir)
		r.checkpoint(series("%04d="+strings.Repeat("v", 300), 0, keys))

		live, span := r.Published(), r.Keyspace.Span
		for _, reverse := range []bool{false, true} {
			scans.Store(0)
			found, all := 0, backend.Range{Start: record.Key(span.First, nil), End: record.Key(span.End, nil), Reverse: reverse}
			assert.Must(live.Stream(ctx, read.Query{Range: all}, func(read.Item) bool { found++; return true }))(t)
			assert.Equal(t, found, keys)
			if scans.Load() > 2*keys {
				t.Errorf("on %d disks, %d records took %d seeks", disks, keys, scans.Load())
			}
		}
	}
}
