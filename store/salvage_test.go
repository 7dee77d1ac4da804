package store_test

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

func mentions(t *testing.T, report store.VerifyReport, texts ...string) {
	t.Helper()
	says(t, errors.New(fmt.Sprint(report.Problems)), texts...)
}

func TestSalvageLosesOnlyTheKeysOnWipedPages(t *testing.T) {
	effort.Slow(t)
	for name, o := range map[string]store.Options{"one label": {Buckets: 1, Separator: "-"}, "ordered": {Buckets: 1, Ordered: true}, "many labels": {Buckets: 1, Tokens: 16}} {
		t.Run(name, func(t *testing.T) {
			dir, data, buckets := closed(t, o, 2000)
			left := contents{}
			edit(t, buckets[0], func(b []byte) []byte {
				size, leaves := int(b[24])|int(b[25])<<8, 0 // from bbolt's meta page
				for page := range slices.Chunk(b, size) {
					// The last leaf has the meta record, and stays.
					if bytes.Contains(page, []byte("value-")) && !bytes.Contains(page, bytes.Repeat([]byte{0xff}, 8)) {
						if leaves++; leaves%5 == 1 || leaves%5 == 3 || leaves%5 == 4 {
							clear(page)
						}
					}
				}
				for k, v := range data {
					if bytes.Contains(b, []byte(k+v)) {
						left[k] = v
					}
				}
				return b
			})
			saved, report := salvaged(t, dir, data)
			same(t, saved, left)
			mentions(t, report, fmt.Sprintf("%d of its 2000 keys are lost", 2000-len(left)))
		})
	}
}

// outgrown returns a store whose manifest is from before a move.
func outgrown(t *testing.T, o store.Options, n int, move func(s *store.Store, dir string)) (string, contents) {
	s, dir, data := filled(t, o, n)
	old := must(os.ReadFile(dir + "/MANIFEST"))(t)
	move(s, dir)
	data[key(0)] = "changed"
	is(t, errors.Join(s.Put(ctx, []byte(key(0)), []byte("changed")), s.Delete(ctx, []byte(key(1))), s.Close()), nil)
	delete(data, key(1))
	is(t, os.WriteFile(dir+"/MANIFEST", old, 0o600), nil)
	return dir, data
}

func TestSalvageFindsTheBucketsThatAnOldManifestLacks(t *testing.T) {
	effort.Slow(t)
	for name, move := range map[string]func(*testing.T, *store.Store, string){
		"spread": func(t *testing.T, s *store.Store, _ string) { must(s.Spread(ctx, nil))(t) },
		"half a resize": func(t *testing.T, s *store.Store, _ string) {
			halfway(t, s.Core(), rebalance.Move{Kind: rebalance.Resize, Buckets: 4}, rebalance.Options{})
		},
		"a subfolder": func(t *testing.T, s *store.Store, dir string) {
			must(s.Resize(ctx, 4, &rebalance.Options{Locations: []string{filepath.Join(dir, "disks", "b")}}))(t)
		},
	} {
		t.Run(name, func(t *testing.T) {
			dir, data := outgrown(t, store.Options{Buckets: 2, Window: 1}, 200, func(s *store.Store, dir string) { move(t, s, dir) })
			saved, report := salvaged(t, dir, data)
			same(t, saved, data)
			mentions(t, report, "older copy")
		})
	}
}

func TestSalvageSaysWhenBucketsAreSomewhereElse(t *testing.T) {
	effort.Slow(t)
	for name, c := range map[string]struct {
		serial int
		store.Options
	}{
		"a gap in the numbers": {2, store.Options{Buckets: 2, Tokens: 64}},
		"the last number":      {3, store.Options{Buckets: 2, Tokens: 64}},
		"an ordered store":     {3, store.Options{Buckets: 2, Ordered: true}},
	} {
		t.Run(name, func(t *testing.T) {
			other := t.TempDir()
			dir, data := outgrown(t, c.Options, max(600, cmp.Or(c.Tokens, 4096)), func(s *store.Store, dir string) {
				must(s.Resize(ctx, 4, nil))(t)
			})
			bucket := must(filepath.Glob(fmt.Sprintf("%s/bucket-*-%04d.bolt", dir, c.serial)))(t)[0]
			is(t, os.Rename(bucket, filepath.Join(other, filepath.Base(bucket))), nil)
			to := t.TempDir()
			is(t, errorOf(store.Salvage(ctx, dir, to, nil)), store.ErrCorrupt, "their keys may be missing", "locations")
			mentions(t, must(store.Salvage(ctx, dir, to, &store.Options{Locations: []string{to}}))(t), "their keys may be missing")

			for _, harm := range []func(string) error{func(string) error { return nil }, os.Remove} {
				is(t, harm(dir+"/MANIFEST"), nil)
				to := t.TempDir()
				report := must(store.Salvage(ctx, dir, to, &store.Options{Servers: []string{other}}))(t)
				equal(t, bytes.Contains(fmt.Append(nil, report.Problems), []byte("their keys may be missing")), false)
				holds(t, open(t, to, &c.Options), data)
			}
			_, report := salvaged(t, dir, data)
			mentions(t, report, "their keys may be missing")
		})
	}
}

func TestSalvageUsesWhatItCanOfAWrongManifest(t *testing.T) {
	o := store.Options{Buckets: 2, Window: 2, Separator: "0", Locations: []string{t.TempDir()}}
	dir, data, _ := closed(t, o, 50)
	edit(t, dir+"/MANIFEST", func(b []byte) []byte { return bytes.Replace(b, []byte("epoch"), []byte("ep\x00ch"), 1) })
	to := t.TempDir()
	must(store.Salvage(ctx, dir, to, nil))(t)
	holds(t, open(t, to, &o), data)

	dir, data, _ = closed(t, store.Options{Buckets: 2}, 50)
	other, _, _ := closed(t, store.Options{Buckets: 1}, 0)
	replace(t, dir+"/MANIFEST", other+"/MANIFEST")
	saved, report := salvaged(t, dir, data)
	same(t, saved, data)
	mentions(t, report, "another store's")
}

func TestSalvageWarnsWheneverRecordIDsCanReturn(t *testing.T) {
	dir := t.TempDir()
	r := openRecords(t, dir, &store.Options{Buckets: 1})
	old := must(os.ReadFile(dir + "/MANIFEST"))(t)
	for id := range 3 {
		must(r.AppendBatch(ctx, [][]byte{{1}, {2}}))(t)
		is(t, errors.Join(r.Delete(ctx, r.Next()-1), r.Checkpoint(ctx)), nil)
		equal(t, int(r.Next()), 2*id+2)
	}
	must(r.Append(ctx, nil))(t)
	for name, harm := range map[string]func(dir string) error{
		"none":          nil,
		"lost manifest": func(dir string) error { return os.Remove(dir + "/MANIFEST") },
		"old manifest":  func(dir string) error { return os.WriteFile(dir+"/MANIFEST", old, 0o600) },
		"lost journal":  func(dir string) error { return errors.Join(os.Remove(dir+"/journal-0"), os.Remove(dir+"/journal-1")) },
	} {
		t.Run(name, func(t *testing.T) {
			crashed, to := copyOf(t, dir), t.TempDir()
			if harm == nil {
				equal(t, kinds(must(store.Salvage(ctx, crashed, to, nil))(t)), "")
				equal(t, openRecords(t, to, nil).Next(), 7)
				return
			}
			is(t, harm(crashed), nil)
			report := must(store.Salvage(ctx, crashed, to, nil))(t)
			mentions(t, report, fmt.Sprintf("IDs from %d on", openRecords(t, to, nil).Next()))
		})
	}
}

func TestSalvageReadsBetweenTheBadBlocksOfATable(t *testing.T) {
	effort.Slow(t)
	for _, engine := range []string{"badger", "pebble"} {
		t.Run(engine, func(t *testing.T) {
			dir, data, buckets := closed(t, store.Options{Engine: engine, Buckets: 1, Separator: "-"}, 5000)
			is(t, open(t, dir, nil).Close(), nil) // which takes the records from a log to a table
			for _, table := range must(filepath.Glob(buckets[0] + "/*.sst"))(t) {
				edit(t, table, func(b []byte) []byte {
					if len(b) < 4<<10 { // Pebble keeps the meta record, with the tally, in a table of its own
						return b
					}
					for _, percent := range []int{20, 45, 70} {
						b[len(b)*percent/100] ^= 1
					}
					return b
				})
			}
			saved, report := salvaged(t, dir, data)
			equal(t, len(saved) > map[string]int{"badger": 4800, "pebble": 4600}[engine], true) // three blocks, of 4 and 8 KiB
			mentions(t, report, fmt.Sprintf("%d of its 5000 keys are lost", 5000-len(saved)))
		})
	}
}

func TestCopiesKeepExpiryAndRangeDeletesInEitherLayout(t *testing.T) {
	effort.Slow(t)
	for _, ordered := range []bool{false, true} {
		s, dir, data := filled(t, store.Options{Buckets: 2, Ordered: ordered}, 40)
		halfway(t, s.Core(), rebalance.Move{Kind: rebalance.Resize, Buckets: 3}, rebalance.Options{})
		is(t, errors.Join(s.PutTTL(ctx, []byte(key(1)), []byte("stored"), time.Hour), s.Checkpoint(ctx)), nil)
		is(t, s.DeleteRange(ctx, store.Range{Start: []byte(key(10)), End: []byte(key(30))}), nil)
		is(t, s.PutTTL(ctx, []byte(key(20)), []byte("journaled"), time.Hour), nil)
		for i := 10; i < 30; i++ {
			delete(data, key(i))
		}
		data[key(1)], data[key(20)] = "stored", "journaled"
		crashed, backup := copyOf(t, dir), backupOf(t, s.Core())
		is(t, os.Remove(crashed+"/MANIFEST"), nil)

		same, other := store.Options{Ordered: ordered, Unordered: !ordered}, store.Options{Ordered: !ordered, Unordered: ordered}
		for asked, want := range map[*store.Options]*store.Options{nil: &same, &other: &other} {
			restored, salvage := t.TempDir(), t.TempDir()
			is(t, store.Restore(ctx, restored, bytes.NewReader(backup), asked), nil)
			equal(t, must(store.Salvage(ctx, crashed, salvage, asked))(t).Keys, int64(len(data)))
			for _, dir := range []string{restored, salvage} {
				copied := open(t, dir, want)
				holds(t, copied, data)
				for _, k := range [][]byte{[]byte(key(1)), []byte(key(20))} {
					equal(t, must(copied.GetItem(ctx, k))(t).Expires, must(s.GetItem(ctx, k))(t).Expires)
				}
			}
		}
	}
}

func TestRepairPutsAnOrderedRecordBackWithItsExpiry(t *testing.T) {
	s, dir, data := filled(t, store.Options{Buckets: 2, Ordered: true}, 20)
	for k, v := range data {
		is(t, s.PutTTL(ctx, []byte(k), []byte(v), time.Hour), nil)
	}
	buckets := must(s.Stats(ctx))(t).Buckets
	is(t, s.Close(), nil)
	var moved backend.Op
	tamper(t, buckets[0].Location, func(records []backend.Op) []backend.Op { moved = records[0]; return []backend.Op{{Key: moved.Key}} })
	tamper(t, buckets[1].Location, func([]backend.Op) []backend.Op { return []backend.Op{moved} })
	s = open(t, dir, nil)
	k := record.UserKey(moved.Key)
	equal(t, kinds(must(s.Repair(ctx))(t)), fmt.Sprintf("misplaced1%s tally0 tally1", k))
	holds(t, s, data)
	equal(t, must(s.GetItem(ctx, k))(t).Expires.IsZero(), false)
}
