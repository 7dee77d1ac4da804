package store_test

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/ringshard/ringshard/internal/testutil/effort"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/shard"
	"github.com/ringshard/ringshard/store"
)

// A machine is a store of each kind beside the plain maps that they must equal.
type machine struct {
	dir     string
	options store.Options
	keys    *store.Store
	records *store.Records
	data    contents
	log     map[shard.Label]string
	next    shard.Label
}

// Each use gets a generator of its own: one caches its name without a lock, and the tests run in parallel.

func anyKey() *rapid.Generator[string] {
	return rapid.Map(rapid.SliceOfN(rapid.SampledFrom([]byte("ab/\x00\xff")), 1, 4), func(b []byte) string { return string(b) })
}

func anyBound() *rapid.Generator[[]byte] {
	return rapid.Map(rapid.OneOf(rapid.Just(""), rapid.Just("a/"), anyKey()), func(s string) []byte { return []byte(s) })
}

func anyValue() *rapid.Generator[string] {
	return rapid.Custom(func(t *rapid.T) string {
		return strings.Repeat(rapid.StringN(1, 1, -1).Draw(t, "letter"), rapid.SampledFrom([]int{0, 1, 30, 700, 5000}).Draw(t, "length"))
	})
}

func anyEngine() *rapid.Generator[string] {
	return rapid.SampledFrom([]string{"memory", "bolt", "memory", "badger", "pebble"})
}

func (m *machine) open(t *rapid.T) {
	m.options.Relaxed = rapid.Bool().Draw(t, "relaxed")
	m.options.Memory = rapid.SampledFrom([]int64{64 << 10, 64 << 20}).Draw(t, "memory") // small steps, or several sources in one
	m.keys = must(store.Open(ctx, m.dir+"/keys", &m.options))(t)
	m.records = must(store.OpenRecords(ctx, m.dir+"/records", forRecords(m.options)))(t)
}

func (m *machine) Reopen(t *rapid.T) {
	is(t, errors.Join(m.keys.Close(), m.records.Close()), nil)
	m.open(t)
}

func (m *machine) Put(t *rapid.T) {
	k, v := anyKey().Draw(t, "key"), anyValue().Draw(t, "value")
	is(t, m.keys.Put(ctx, []byte(k), []byte(v)), nil)
	m.data[k] = v
}

func (m *machine) Delete(t *rapid.T) {
	k := anyKey().Draw(t, "key")
	is(t, m.keys.Delete(ctx, []byte(k)), nil)
	delete(m.data, k)
}

func (m *machine) Load(t *rapid.T) {
	data := rapid.MapOfN(anyKey(), anyValue(), 10, 40).Draw(t, "entries")
	load(t, m.keys, data)
	maps.Copy(m.data, data)
}

func (m *machine) Write(t *rapid.T) {
	var b store.Batch
	for _, k := range rapid.SliceOfN(anyKey(), 0, 12).Draw(t, "keys") {
		if delete(m.data, k); rapid.Bool().Draw(t, "put") {
			m.data[k] = anyValue().Draw(t, "value")
			b.Put([]byte(k), []byte(m.data[k]))
		} else {
			b.Delete([]byte(k))
		}
	}
	is(t, m.keys.Write(ctx, &b), nil)
}

func found[K comparable](t fataler, model map[K]string, k K, value []byte, err error) {
	t.Helper()
	if want, ok := model[k]; !ok {
		is(t, err, store.ErrNotFound)
	} else if err != nil || value == nil || string(value) != want {
		t.Fatalf("%v holds %.20q, %v; want %.20q", k, value, err, want)
	}
}

func (m *machine) Update(t *rapid.T) {
	next, outcome := maps.Clone(m.data), rapid.SampledFrom([]error{nil, os.ErrInvalid}).Draw(t, "outcome")
	is(t, m.keys.Update(ctx, func(tx *store.Tx) error {
		for i, k := range rapid.SliceOfN(anyKey(), 0, 8).Draw(t, "keys") {
			value, err := tx.Get([]byte(k))
			if found(t, next, k, value, err); i%3 == 2 {
				delete(next, k)
				is(t, tx.Delete([]byte(k)), nil)
			} else {
				next[k] += "+"
				is(t, tx.Put([]byte(k), []byte(next[k])), nil)
			}
		}
		return outcome
	}), outcome)
	if outcome == nil {
		m.data = next
	}
}

// Scan pages through a range with cursors.
func (m *machine) Scan(t *rapid.T) {
	r := store.Range{
		Prefix: anyBound().Draw(t, "prefix"), Start: anyBound().Draw(t, "start"), End: anyBound().Draw(t, "end"),
		Order: store.Order(rapid.IntRange(0, 2).Draw(t, "order")), KeysOnly: rapid.Bool().Draw(t, "keys only"),
	}
	want := slices.DeleteFunc(slices.Sorted(maps.Keys(m.data)), func(k string) bool {
		return !strings.HasPrefix(k, string(r.Prefix)) || k < string(r.Start) || (len(r.End) > 0 && k >= string(r.End))
	})
	var got []string
	for page, more := rapid.IntRange(1, 50).Draw(t, "page"), true; more; {
		more = false
		for e, err := range m.keys.Scan(ctx, r) {
			if is(t, err, nil); r.KeysOnly {
				equal(t, e.Value == nil, true)
			} else {
				found(t, m.data, string(e.Key), e.Value, nil)
			}
			got, r.After = append(got, string(e.Key)), m.keys.Cursor(e.Key)
			if clear(e.Key); len(got)%page == 0 {
				more = len(got) <= len(want)
				break
			}
		}
	}
	switch r.Order {
	case store.StorageOrder:
		slices.Sort(got)
	case store.ReverseKeyOrder:
		slices.Reverse(got)
	}
	equal(t, fmt.Sprintf("%q", got), fmt.Sprintf("%q", want))
}

func (m *machine) Append(t *rapid.T) {
	var values [][]byte
	first := m.next
	for _, v := range rapid.SliceOfN(anyValue(), 0, 25).Draw(t, "values") {
		values, m.log[m.next] = append(values, []byte(v)), v
		m.next++
	}
	equal(t, must(m.records.AppendBatch(ctx, values))(t), first)
}

func (m *machine) ChangeRecord(t *rapid.T) {
	id := shard.Label(rapid.IntRange(0, int(m.next)+1).Draw(t, "id"))
	value, err := m.records.Get(ctx, id)
	found(t, m.log, id, value, err)
	if v := anyValue().Draw(t, "value"); v == "" {
		is(t, m.records.Delete(ctx, id), nil)
		delete(m.log, id)
	} else if is(t, m.records.Put(ctx, id, []byte(v)), err); err == nil {
		m.log[id] = v
	}
}

// Move makes any move on either store, and often leaves it unfinished.
func (m *machine) Move(t *rapid.T) {
	core := rapid.SampledFrom([]*store.Core{m.keys.Core(), m.records.Core()}).Draw(t, "store")
	stats := must(core.Stats(ctx))(t)
	count, o := len(stats.Buckets), rebalance.Options{}
	moves := []rebalance.Move{{Kind: rebalance.Resume}, {Kind: rebalance.Abort}}
	if ids := []int{rapid.SampledFrom(stats.Buckets).Draw(t, "bucket").ID}; stats.Move == nil {
		moves = []rebalance.Move{spread, {Kind: rebalance.Resize, Buckets: rapid.IntRange(1, 5).Draw(t, "count")}, {Kind: rebalance.Relocate, IDs: ids}, {Kind: rebalance.Compact}}
		if count > 1 {
			moves = append(moves, rebalance.Move{Kind: rebalance.Drain, IDs: ids})
		}
		if count < 6 {
			moves = append(moves, rebalance.Move{Kind: rebalance.Expand, Buckets: count + 1})
		}
	}
	move := rapid.SampledFrom(moves).Draw(t, "move")
	if move.Kind == rebalance.Relocate {
		o.Engine = anyEngine().Draw(t, "engine")
	}
	o.Fresh = move.Kind == rebalance.Expand && rapid.Bool().Draw(t, "fresh")
	plan := must(core.Plan(ctx, move, &o))(t)

	moving, cancel := context.WithCancel(ctx)
	defer cancel()
	steps := rapid.SampledFrom([]int{1, 2, 3, 5, -1}).Draw(t, "steps")
	o.Progress = func(rebalance.Progress) {
		if steps--; steps == 0 {
			cancel()
		}
	}
	report, err := core.Rebalance(moving, move, &o)
	if !errors.Is(err, context.Canceled) {
		is(t, err, nil)
		equal(t, report, rebalance.Report{Keys: plan.Keys, Bytes: plan.Bytes})
		after := must(core.Stats(ctx))(t).Buckets
		for i := range after { // a plan cannot know these
			after[i].DiskBytes, after[i].DiskFree = -1, -1
		}
		equal(t, fmt.Sprint(after), fmt.Sprint(plan.After))
	}
	equal(t, must(core.Verify(ctx))(t).Digest, stats.Digest)
}

func (m *machine) Restore(t *rapid.T) {
	var keys, records bytes.Buffer
	is(t, errors.Join(m.keys.Backup(ctx, &keys), m.records.Backup(ctx, &records), m.keys.Close(), m.records.Close()), nil)
	m.dir += "/restored"
	m.options = anyShape(t)
	is(t, store.Restore(ctx, m.dir+"/keys", &keys, &m.options), nil)
	is(t, store.Restore(ctx, m.dir+"/records", &records, forRecords(m.options)), nil)
	m.open(t)
}

func (m *machine) Check(t *rapid.T) {
	same(t, must(dump(m.keys))(t), m.data)
	k := anyKey().Draw(t, "probe")
	value, err := m.keys.Get(ctx, []byte(k))
	found(t, m.data, k, value, err)
	equal(t, must(m.keys.Stats(ctx))(t).Keys, int64(len(m.data)))

	var ids []shard.Label
	from := shard.Label(rapid.IntRange(0, int(m.next)).Draw(t, "from"))
	for r, err := range m.records.Scan(ctx, from) {
		found(t, m.log, r.ID, r.Value, err)
		ids = append(ids, r.ID)
	}
	want := slices.DeleteFunc(slices.Sorted(maps.Keys(m.log)), func(id shard.Label) bool { return id < from })
	equal(t, fmt.Sprint(ids, m.records.Next()), fmt.Sprint(want, m.next))
}

func anyShape(t *rapid.T) store.Options {
	o := store.Options{Buckets: rapid.IntRange(1, 4).Draw(t, "buckets"), Tokens: rapid.IntRange(6, 30).Draw(t, "tokens")}
	o.Window, o.First = rapid.IntRange(1, o.Buckets).Draw(t, "window"), rapid.IntRange(0, o.Buckets-1).Draw(t, "first")
	o.Engine, o.Separator = anyEngine().Draw(t, "engine"), rapid.SampledFrom([]string{"", "/", "a/"}).Draw(t, "separator")
	o.Ordered = rapid.Bool().Draw(t, "ordered")
	o.Unordered = !o.Ordered
	return o
}

// forRecords returns the options without those that only keys take.
func forRecords(o store.Options) *store.Options {
	o.Ordered = false
	return &o
}

// setRapidDefaults seeds and sizes the property tests, where the command line has not.
func setRapidDefaults() {
	checks := effort.Pick("2", "12", "200")
	defaults := map[string]string{"rapid.seed": "1", "rapid.checks": checks, "rapid.steps": "40", "rapid.nofailfile": "true"}
	flag.Visit(func(given *flag.Flag) { delete(defaults, given.Name) })
	for name, value := range defaults {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
}

func TestStoresBehaveAsPlainMaps(t *testing.T) {
	t.Parallel()
	root := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		m := &machine{dir: must(os.MkdirTemp(root, ""))(t), options: anyShape(t), data: contents{}, log: map[shard.Label]string{}}
		m.next = shard.Label(m.options.First)
		m.open(t)
		defer func(dir string) { is(t, errors.Join(m.keys.Close(), m.records.Close(), os.RemoveAll(dir)), nil) }(m.dir)
		m.Load(t)
		m.Append(t)
		actions := rapid.StateMachineActions(m)
		actions["Move2"], actions["Move3"], actions["Scan2"] = m.Move, m.Move, m.Scan
		t.Repeat(actions)
	})
}
