package store_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// closed returns a cleanly closed store's folder, contents and bucket locations.
func closed(t *testing.T, o store.Options, n int) (dir string, data contents, buckets []string) {
	s, dir, data := filled(t, o, n)
	for _, b := range must(s.Stats(ctx))(t).Buckets {
		buckets = append(buckets, b.Location)
	}
	is(t, s.Close(), nil)
	return dir, data, buckets
}

// tamper applies, behind the store's back, the ops that change makes of a bucket's records.
func tamper(t *testing.T, location string, change func(records []backend.Op) []backend.Op) {
	b := must(must(backend.Lookup(filepath.Ext(location)[1:]))(t).Open(ctx, location, backend.Config{}))(t)
	var records []backend.Op
	is(t, b.Scan(ctx, backend.Range{End: record.Key(record.EndLabel, nil)}, func(key, value []byte) bool {
		records = append(records, backend.Op{Key: bytes.Clone(key), Value: bytes.Clone(value)})
		return true
	}), nil)
	is(t, errors.Join(b.Apply(ctx, change(records)), b.Close()), nil)
}

func edit(t *testing.T, path string, change func([]byte) []byte) {
	is(t, os.WriteFile(path, change(must(os.ReadFile(path))(t)), 0o600), nil)
}

func replace(t *testing.T, path, with string) {
	is(t, errors.Join(os.RemoveAll(path), os.Rename(with, path)), nil)
}

// eachFile changes the file at path, or each file in the folder.
func eachFile(t *testing.T, path string, change func([]byte) []byte) {
	for name := range snapshot(t, path) {
		edit(t, name, change)
	}
}

func kinds(report store.VerifyReport) string {
	var all []string
	for _, p := range report.Problems {
		all = append(all, fmt.Sprint(p.Kind, p.Bucket, string(p.Key)))
	}
	slices.Sort(all)
	return strings.Join(all, " ")
}

// salvaged returns what Salvage saves, having checked that all of it is right.
func salvaged(t *testing.T, dir string, data contents) (contents, store.VerifyReport) {
	t.Helper()
	to := t.TempDir()
	report := must(store.Salvage(ctx, dir, to, &store.Options{Buckets: 1}))(t)
	s := open(t, to, nil)
	saved := must(dump(s))(t)
	equal(t, must(s.Verify(ctx))(t).Keys, report.Keys)
	for k, v := range saved {
		equal(t, v, data[k])
	}
	is(t, s.Close(), nil)
	return saved, report
}

func TestAStoreWithAWrongPartIsRefusedUntouched(t *testing.T) {
	type scene struct {
		dir, older string // the store, and an older copy of it
		options    store.Options
		buckets    []string
	}
	in := func(dir, path string) string { return filepath.Join(dir, filepath.Base(path)) }
	for name, c := range map[string]struct {
		harm func(*testing.T, scene)
		says string
		lost bool
	}{
		"missing bucket": {func(t *testing.T, s scene) { is(t, os.RemoveAll(s.buckets[1]), nil) }, "bucket 1", true},
		"emptied bucket": {func(t *testing.T, s scene) { eachFile(t, s.buckets[1], func([]byte) []byte { return nil }) }, "bucket 1", true},
		"bucket cut short": {func(t *testing.T, s scene) {
			eachFile(t, s.buckets[1], func(b []byte) []byte { return b[:min(len(b)/2, 12<<10)] })
		}, "bucket 1", true},
		"swapped buckets": {func(t *testing.T, s scene) {
			replace(t, s.dir+"/aside", s.buckets[0])
			replace(t, s.buckets[0], s.buckets[1])
			replace(t, s.buckets[1], s.dir+"/aside")
		}, "swapped", false},
		"another store's bucket": {func(t *testing.T, s scene) {
			_, _, others := closed(t, s.options, 0)
			replace(t, s.buckets[1], others[1])
		}, "another store", true},
		"older bucket":     {func(t *testing.T, s scene) { replace(t, s.buckets[1], in(s.older, s.buckets[1])) }, "older copy", true},
		"older manifest":   {func(t *testing.T, s scene) { replace(t, s.dir+"/MANIFEST", s.older+"/MANIFEST") }, "older copy", false},
		"missing manifest": {func(t *testing.T, s scene) { is(t, os.Remove(s.dir+"/MANIFEST"), nil) }, "MANIFEST is missing", false},
		"flipped manifest": {func(t *testing.T, s scene) {
			edit(t, s.dir+"/MANIFEST", func(b []byte) []byte { b[len(b)/2] ^= 1; return b })
		}, "manifest fails its checksum", false},
		"missing journal": {func(t *testing.T, s scene) { is(t, os.Remove(s.dir+"/journal-0"), nil) }, "journal-0 is missing", false},
		"older journal": {func(t *testing.T, s scene) {
			replace(t, s.dir+"/journal-0", s.older+"/journal-0")
			replace(t, s.dir+"/journal-1", s.older+"/journal-1")
		}, "older copy", false},
	} {
		t.Run(name, func(t *testing.T) {
			onEngines(t, func(t *testing.T, engine string) {
				o := store.Options{Engine: engine, Buckets: 2}
				at := scene{options: o}
				at.dir, _, at.buckets = closed(t, o, 100)
				at.older = copyOf(t, at.dir)
				s, data := open(t, at.dir, nil), sample(200)
				load(t, s, data)
				is(t, s.Close(), nil)

				c.harm(t, at)
				before, names := snapshot(t, at.dir), must(filepath.Glob(at.dir+"/*"))(t)
				for range 2 {
					is(t, errorOf(store.Open(ctx, at.dir, &o)), store.ErrCorrupt, c.says)
				}
				saved, report := salvaged(t, at.dir, data)
				equal(t, len(saved) < len(data), c.lost)
				equal(t, len(saved) > 50 && (len(report.Problems) > 0 || !c.lost), true)
				equal(t, fmt.Sprint(must(filepath.Glob(at.dir+"/*"))(t)), fmt.Sprint(names))
				if engine == "bolt" { // the others start a new log whenever they open
					same(t, snapshot(t, at.dir), before)
				}
			})
		})
	}
}

func TestANewerFormatIsRefused(t *testing.T) {
	dir, _, _ := closed(t, store.Options{}, 1)
	edit(t, dir+"/MANIFEST", func(b []byte) []byte { return bytes.Replace(b, []byte("ringshard 3"), []byte("ringshard 4"), 1) })
	says(t, errorOf(store.Open(ctx, dir, nil)), "format 4", "upgrade")
	says(t, errorOf(store.Salvage(ctx, dir, t.TempDir(), nil)), "format 4")
}

func TestADamagedRecordStopsAMoveUntilItIsDealtWith(t *testing.T) {
	for name, remedy := range map[string]func(s *store.Store, data contents, k string) error{
		"overwrite": func(s *store.Store, data contents, k string) error {
			data[k] = "new"
			return s.Put(ctx, []byte(k), []byte("new"))
		},
		"delete": func(s *store.Store, _ contents, k string) error { return s.Delete(ctx, []byte(k)) },
		"repair": func(s *store.Store, _ contents, _ string) error { return errorOf(s.Repair(ctx)) },
	} {
		for _, fromEnd := range []int{1, 20} { // in the checksum, in the value
			t.Run(fmt.Sprint(name, fromEnd), func(t *testing.T) {
				onEngines(t, func(t *testing.T, engine string) {
					dir, data, buckets := closed(t, store.Options{Engine: engine, Buckets: 1}, 50)
					var victim string
					tamper(t, buckets[0], func(records []backend.Op) []backend.Op {
						r := records[20]
						r.Value[len(r.Value)-fromEnd] ^= 4
						victim = string(record.UserKey(r.Key))
						return []backend.Op{r}
					})
					s := open(t, dir, nil)
					for _, err := range []error{
						errorOf(s.Get(ctx, []byte(victim))), errorOf(dump(s)), s.Backup(ctx, &bytes.Buffer{}),
						errorOf(s.Compact(ctx, nil, nil)), errorOf(s.Resume(ctx, nil)), errorOf(s.Verify(ctx)),
					} {
						is(t, err, store.ErrCorrupt, "bucket 0", "label", victim)
					}
					equal(t, must(s.Stats(ctx))(t).Damage >= 6, true)
					delete(data, victim)
					is(t, remedy(s, data, victim), nil)
					same(t, must(dump(s))(t), data)
					must(s.Resume(ctx, nil))(t)
					holds(t, s, data)
				})
			})
		}
	}
}

func TestVerifyNamesWhatWasPlantedAndRepairMendsIt(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		dir, data, buckets := closed(t, store.Options{Engine: engine, Buckets: 3}, 90)
		var planted []backend.Op
		name := func(op backend.Op) string { return string(record.UserKey(op.Key)) }
		tamper(t, buckets[0], func(records []backend.Op) []backend.Op {
			planted = records[:2]
			return []backend.Op{{Key: records[0].Key}}
		})
		tamper(t, buckets[1], func([]backend.Op) []backend.Op { return planted })
		tamper(t, buckets[2], func(records []backend.Op) []backend.Op {
			delete(data, name(records[5]))
			return []backend.Op{{Key: records[5].Key}}
		})
		saved, _ := salvaged(t, dir, data)
		same(t, saved, data)

		s := open(t, dir, nil)
		report, err := s.Verify(ctx)
		is(t, err, store.ErrCorrupt)
		equal(t, kinds(report), fmt.Sprintf("duplicate1%s misplaced1%s tally0 tally1 tally2", name(planted[1]), name(planted[0])))
		is(t, errorOf(s.Drain(ctx, 2, nil)), store.ErrCorrupt, "bucket 2", "so it is kept")
		equal(t, len(must(s.Repair(ctx))(t).Problems), 5)
		must(s.Resume(ctx, nil))(t)
		holds(t, s, data)
		is(t, errorOf(os.Stat(buckets[2])), fs.ErrNotExist)
	})
}

// honest opens a damaged store. It may refuse, or report damage, but not lie. Unless
// strict, a key may read as absent, as long as Verify then finds damage.
func honest(t *testing.T, dir string, data contents, strict bool) (noticed bool) {
	t.Helper()
	s, err := store.Open(ctx, dir, nil)
	if err != nil {
		is(t, err, store.ErrCorrupt)
		return true
	}
	defer func() { is(t, s.Close(), nil) }()
	_, verdict := s.Verify(ctx)
	if verdict != nil {
		is(t, verdict, store.ErrCorrupt, "bucket")
	}
	for k, want := range data {
		got, err := s.Get(ctx, []byte(k))
		if err == nil {
			equal(t, string(got), want)
		} else if strict || verdict == nil || !errors.Is(err, store.ErrNotFound) {
			is(t, err, store.ErrCorrupt)
		}
	}
	if got, err := dump(s); err != nil {
		is(t, err, store.ErrCorrupt)
	} else if strict || verdict == nil {
		same(t, got, data)
	}
	return verdict != nil
}

func TestAFlippedKeyBitIsNeverTakenForAbsence(t *testing.T) {
	dir, data, buckets := closed(t, store.Options{Buckets: 1}, 100)
	whole := must(os.ReadFile(buckets[0]))(t)
	random := rand.New(rand.NewPCG(1, 1))
	for round := range 60 {
		victim := key(random.IntN(100))
		damaged := bytes.Clone(whole)
		at := bytes.Index(whole, []byte(victim+"value")) - record.LabelSize
		damaged[at+round%(record.LabelSize+len(victim))] ^= 1 << random.IntN(8)
		is(t, os.WriteFile(buckets[0], damaged, 0o600), nil)
		equal(t, honest(t, dir, data, true), true)
		if round%6 == 0 {
			saved, _ := salvaged(t, dir, data)
			equal(t, len(saved), 99)
		}
	}
}

func TestAFlippedBitAnywhereInABucketGivesNoWrongValue(t *testing.T) {
	onEngines(t, func(t *testing.T, engine string) {
		dir, data, buckets := closed(t, store.Options{Engine: engine, Buckets: 1}, 150)
		is(t, open(t, dir, nil).Close(), nil) // which takes the records from a log to a table
		random, noticed, rounds := rand.New(rand.NewPCG(1, 2)), 0, 25
		if *soak {
			rounds = 1000
		}
		for range rounds {
			damaged := copyOf(t, dir)
			path := filepath.Join(damaged, filepath.Base(buckets[0]))
			if engine != "bolt" {
				path = must(filepath.Glob(path + "/*.sst"))(t)[0]
			}
			edit(t, path, func(b []byte) []byte {
				b[random.IntN(len(bytes.TrimRight(b, "\x00")))] ^= 1 << random.IntN(8)
				return b
			})
			if honest(t, damaged, data, false) {
				noticed++
			}
			is(t, os.RemoveAll(damaged), nil)
		}
		t.Logf("%d of %d flips were in bytes that matter", noticed, rounds)
		equal(t, noticed > 0, true)
	})
}

func TestSalvageReadsAroundALostPage(t *testing.T) {
	dir, data, buckets := closed(t, store.Options{Buckets: 1}, 2000)
	edit(t, buckets[0], func(b []byte) []byte {
		size := int(b[24]) | int(b[25])<<8 // from bbolt's meta page
		page := bytes.Index(b, []byte(key(7)+"value")) / size * size
		clear(b[page : page+size])
		return b
	})
	equal(t, honest(t, dir, data, true), true)
	s := open(t, dir, nil)
	is(t, errorOf(s.Repair(ctx)), store.ErrCorrupt, "salvage")
	is(t, s.Close(), nil)
	saved, report := salvaged(t, dir, data)
	equal(t, kinds(report), "tally0 unreadable0")
	says(t, errors.New(fmt.Sprint(report.Problems)), fmt.Sprintf("%d of its 2000 keys are lost", 2000-len(saved)))
	equal(t, len(saved) > 1850, true)
}

func TestAFileCutShortWhileOpenGivesAnError(t *testing.T) {
	s, _, _ := filled(t, store.Options{Buckets: 1}, 2000)
	is(t, os.Truncate(must(s.Stats(ctx))(t).Buckets[0].Location, 64<<10), nil)
	is(t, errorOf(dump(s)), store.ErrCorrupt, "bucket 0")
	is(t, errorOf(s.Verify(ctx)), store.ErrCorrupt, "bucket 0")
}

func TestDamageToTheJournalIsNotTakenForATornTail(t *testing.T) {
	s, dir, data := filled(t, store.Options{Buckets: 1}, 0)
	for i := range 3 {
		data[key(i)] = "journaled"
		is(t, s.Put(ctx, []byte(key(i)), []byte("journaled")), nil)
	}
	crashed := copyOf(t, dir)
	path := crashed + "/journal-1"
	whole := must(os.ReadFile(path))(t)
	end := bytes.LastIndex(whole, []byte("journaled")) + len("journaled") + record.SumSize
	for at := range end {
		flipped := bytes.Clone(whole)
		flipped[at] ^= 1 << (at % 8)
		for _, damaged := range [][]byte{flipped, whole[:at]} {
			is(t, os.WriteFile(path, damaged, 0o600), nil)
			is(t, errorOf(store.Open(ctx, crashed, nil)), store.ErrCorrupt, "journal-1")
		}
	}
	is(t, os.WriteFile(path, bytes.Replace(whole, []byte(key(1)), []byte(key(9)), 1), 0o600), nil)
	saved, report := salvaged(t, crashed, data)
	equal(t, fmt.Sprint(len(saved), kinds(report)), "2unreadable-1")

	clear(whole[end-5:]) // a write that the power cut off has no seal after it
	is(t, os.WriteFile(path, whole, 0o600), nil)
	delete(data, key(2))
	holds(t, open(t, crashed, nil), data)
}

func TestSalvageOfAHalfMovedStoreWithoutItsManifest(t *testing.T) {
	dir := t.TempDir()
	r := openRecords(t, dir, &store.Options{Buckets: 3, Window: 1, First: 2})
	must(r.AppendBatch(ctx, slices.Repeat([][]byte{[]byte("value")}, 300)))(t)
	halfway(t, r.Core(), spread, rebalance.Options{})
	is(t, errors.Join(r.Delete(ctx, 301), r.Put(ctx, 5, []byte("late"))), nil)
	crashed, to := copyOf(t, dir), t.TempDir()
	is(t, os.Remove(crashed+"/MANIFEST"), nil)
	equal(t, must(store.Salvage(ctx, crashed, to, nil))(t).Digest, must(r.Stats(ctx))(t).Digest)
	equal(t, openRecords(t, to, nil).Next(), 302)
}

func TestACutOrDamagedBackupLeavesNoStore(t *testing.T) {
	s, occupied, data := filled(t, store.Options{Buckets: 1}, 2)
	var backup bytes.Buffer
	is(t, s.Backup(ctx, &backup), nil)
	whole, dir := backup.Bytes(), t.TempDir()
	bad := [][]byte{append(bytes.Clone(whole), 0)}
	for at := 0; at < len(whole); at += 7 {
		flipped := bytes.Clone(whole)
		flipped[at] ^= 1
		bad = append(bad, flipped, whole[:at])
	}
	for _, damaged := range bad {
		is(t, store.Restore(ctx, dir, bytes.NewReader(damaged), nil), store.ErrCorrupt)
		is(t, errorOf(store.Open(ctx, dir, &store.Options{MustExist: true})), store.ErrNoStore)
	}
	is(t, s.Close(), nil)
	says(t, store.Restore(ctx, occupied, bytes.NewReader(whole), nil), "already exists")

	var crashed string
	is(t, store.Restore(ctx, dir, io.MultiReader(bytes.NewReader(whole), onRead(func() { crashed = copyOf(t, dir) })), nil), nil)
	holds(t, open(t, dir, nil), data)
	says(t, errorOf(store.Open(ctx, crashed, nil)), "run it again")
	is(t, store.Restore(ctx, crashed, bytes.NewReader(whole), nil), nil)
	holds(t, open(t, crashed, nil), data)
}

// onRead is an empty reader that calls a function.
type onRead func()

func (call onRead) Read([]byte) (int, error) {
	call()
	return 0, io.EOF
}
