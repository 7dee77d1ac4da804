package store_test

import (
	"bytes"
	"errors"
	"os"
	"sync/atomic"
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/store"
)

func TestVerifyFindsAndRepairRewritesWhatTheNextOpenWouldRefuse(t *testing.T) {
	journals := func(change func([]byte) []byte) func(*testing.T, string) {
		return func(t *testing.T, dir string) {
			edit(t, dir+"/journal-0", change)
			edit(t, dir+"/journal-1", change)
		}
	}
	for name, harm := range map[string]func(*testing.T, string){
		"deleted manifest": func(t *testing.T, dir string) { is(t, os.RemoveAll(dir+"/MANIFEST"), nil) },
		"damaged manifest": func(t *testing.T, dir string) {
			edit(t, dir+"/MANIFEST", func(b []byte) []byte { b[len(b)/2] = 0; return b })
		},
		"deleted journal":  func(t *testing.T, dir string) { is(t, os.Remove(dir+"/journal-1"), nil) },
		"replaced journal": func(t *testing.T, dir string) { replace(t, dir+"/journal-0", copyOf(t, dir)+"/journal-0") },
		"wiped journal":    journals(func(b []byte) []byte { return bytes.Repeat([]byte{7}, len(b)) }),
		"emptied journal":  journals(func([]byte) []byte { return nil }),
	} {
		t.Run(name, func(t *testing.T) {
			s, dir, data := filled(t, store.Options{Buckets: 1}, 10)
			harm(t, dir)
			report, err := s.Verify(ctx)
			is(t, err, store.ErrCorrupt)
			equal(t, report.Problems[0].Bucket, -1)
			harm(t, dir)
			equal(t, must(s.Repair(ctx))(t).Problems[0].Bucket, -1)
			holds(t, s, data)
			data["late"] = "only in the journal"
			is(t, s.Put(ctx, []byte("late"), []byte(data["late"])), nil)
			holds(t, open(t, copyOf(t, dir), nil), data)
		})
	}
}

func TestVerifyFindsABucketWhoseFilesAreGone(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		s, _, _ := filled(t, store.Options{Buckets: 1, Engine: engine}, 10)
		location := must(s.Stats(ctx))(t).Buckets[0].Location
		is(t, os.Rename(location, location+"-aside"), nil)
		report, err := s.Verify(ctx)
		is(t, err, store.ErrCorrupt)
		equal(t, kinds(report), "unreadable0")
		is(t, errorOf(s.Repair(ctx)), store.ErrCorrupt, "salvage")
		is(t, os.Rename(location+"-aside", location), nil)
	})
}

func TestVerifyAndRepairKeepUpWithWriters(t *testing.T) {
	effort.Slow(t)
	for _, relaxed := range []bool{false, true} {
		s, dir, data := filled(t, store.Options{Buckets: 2, Memory: 64 << 10, Relaxed: relaxed}, 0)
		var stop atomic.Bool
		written := make(chan error)
		go func() {
			var err error
			for i := 0; err == nil && !stop.Load(); i++ {
				data[key(i%500)] = key(i)
				err = s.Put(ctx, []byte(key(i%500)), []byte(key(i)))
			}
			written <- err
		}()
		for range 5 {
			is(t, errorOf(s.Verify(ctx)), nil)
			is(t, errors.Join(os.Truncate(dir+"/journal-0", 0), os.Truncate(dir+"/journal-1", 0)), nil)
			is(t, errorOf(s.Repair(ctx)), nil)
		}
		stop.Store(true)
		is(t, errors.Join(<-written, s.Checkpoint(ctx), s.Put(ctx, []byte("last"), []byte("journaled")), s.Sync(ctx)), nil)
		data["last"] = "journaled"
		holds(t, open(t, copyOf(t, dir), &store.Options{ReadOnly: true}), data)
	}
}
