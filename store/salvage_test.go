package store_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

func mentions(t *testing.T, report store.VerifyReport, texts ...string) {
	t.Helper()
	says(t, errors.New(fmt.Sprint(report.Problems)), texts...)
}

func TestSalvageLosesOnlyTheKeysOnWipedPages(t *testing.T) {
	for name, o := range map[string]store.Options{"one label": {Buckets: 1, Separator: "-"}, "many labels": {Buckets: 1, Tokens: 16}} {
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
	for name, elsewhere := range map[string]int{"a gap in the numbers": 0, "the last number": 1} {
		t.Run(name, func(t *testing.T) {
			other := t.TempDir()
			dir, data := outgrown(t, store.Options{Buckets: 2, Tokens: 64}, 600, func(s *store.Store, dir string) {
				must(s.Resize(ctx, 4, nil))(t)
			})
			bucket := must(filepath.Glob(fmt.Sprintf("%s/bucket-*-%04d.bolt", dir, 2+elsewhere)))(t)[0]
			is(t, os.Rename(bucket, filepath.Join(other, filepath.Base(bucket))), nil)
			to := t.TempDir()
			is(t, errorOf(store.Salvage(ctx, dir, to, nil)), store.ErrCorrupt, "may be missing", "locations")
			mentions(t, must(store.Salvage(ctx, dir, to, &store.Options{Locations: []string{to}}))(t), "may be missing")

			for _, harm := range []func(string) error{func(string) error { return nil }, os.Remove} {
				is(t, harm(dir+"/MANIFEST"), nil)
				to := t.TempDir()
				report := must(store.Salvage(ctx, dir, to, &store.Options{Servers: []string{other}}))(t)
				equal(t, bytes.Contains(fmt.Append(nil, report.Problems), []byte("may be missing")), false)
				holds(t, open(t, to, &store.Options{Buckets: 2, Tokens: 64}), data)
			}
			_, report := salvaged(t, dir, data)
			mentions(t, report, "may be missing")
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
	for _, engine := range []string{"badger", "pebble"} {
		t.Run(engine, func(t *testing.T) {
			dir, data, buckets := closed(t, store.Options{Engine: engine, Buckets: 1, Separator: "-"}, 5000)
			is(t, open(t, dir, nil).Close(), nil) // which takes the records from a log to a table
			for _, table := range must(filepath.Glob(buckets[0] + "/*.sst"))(t) {
				edit(t, table, func(b []byte) []byte {
					for _, percent := range []int{20, 45, 70} {
						b[len(b)*percent/100] ^= 1
					}
					return b
				})
			}
			saved, report := salvaged(t, dir, data)
			t.Log(len(saved), report.Problems)
			equal(t, len(saved) > 4000, true)
			mentions(t, report, fmt.Sprintf("%d of its 5000 keys are lost", 5000-len(saved)))
		})
	}
}
