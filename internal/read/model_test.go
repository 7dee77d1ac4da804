package read_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/ringshard/ringshard/backend"
	_ "github.com/ringshard/ringshard/backend/bolt"
	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/pending"
	"github.com/ringshard/ringshard/internal/read"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

// A state is what a source should hold.
type state map[string]string

func (s state) apply(words string) state {
	s = maps.Clone(s)
	for word := range strings.FieldsSeq(words) {
		if start, end, isRange := strings.Cut(word, "-"); isRange {
			maps.DeleteFunc(s, func(key, _ string) bool { return start <= key && key < end })
		} else if key, value, _ := strings.Cut(word, "="); value == "" {
			delete(s, key)
		} else {
			s[key] = value
		}
	}
	return s
}

// first returns the first n keys of a range, with their values.
func (s state) first(bounds backend.Range, n int) (words []string) {
	keys := slices.Sorted(maps.Keys(s))
	if bounds.Reverse {
		slices.Reverse(keys)
	}
	for _, key := range keys {
		if bounds.Contains([]byte(key)) && len(words) < n {
			words = append(words, key+"="+s[key])
		}
	}
	return words
}

// A model makes random writes and reads. Deletes come in runs, so that there are gaps to note, to split and to jump.
type model struct {
	*rig
	*rand.Rand
	writes int
}

const modelKeys = 120

func modelKey(i int) string { return fmt.Sprintf("%03d", i) }

func (m *model) words() string {
	var words []string
	from, kind := m.IntN(modelKeys), m.IntN(10)
	to := min(from+1+m.IntN(50), modelKeys)
	switch {
	case kind == 0:
		return modelKey(from) + "-" + modelKey(to)
	case kind < 4:
		to = from + 1
	}
	for i := from; i < to; i++ {
		value := ""
		if m.writes++; kind < 6 {
			value = fmt.Sprint(m.writes)
			if m.IntN(60) == 0 {
				value += strings.Repeat("v", record.Large)
			}
		}
		words = append(words, modelKey(i)+"="+value)
	}
	return strings.Join(words, " ")
}

func (m *model) bounds() backend.Range {
	r := backend.Range{Reverse: m.IntN(2) == 0}
	if m.IntN(2) == 0 {
		r.Start = []byte(modelKey(m.IntN(modelKeys)))
	}
	if m.IntN(2) == 0 {
		r.End = []byte(modelKey(m.IntN(modelKeys)))
	}
	return r
}

func word(it *read.Item) string { return fmt.Sprintf("%s=%s", record.UserKey(it.Key), it.Value) }

func (m *model) same(got, want []string, what string, bounds backend.Range) {
	if !slices.Equal(got, want) {
		m.Fatalf("%s of %q to %q, reverse %v, after %d writes:\n got %.12q\nwant %.12q", what, bounds.Start, bounds.End, bounds.Reverse, m.writes, got, want)
	}
}

func (m *model) check(s read.Source, window *read.Window, want state) {
	bounds, n := m.bounds(), 1+m.IntN(2)*m.IntN(modelKeys)
	var got []string
	visit := func(it read.Item) bool {
		got = append(got, word(&it))
		clear(it.Key) // both are the caller's
		clear(it.Value)
		return len(got) < n
	}
	// A snapshot's images override all tables, so only a window lays own writes over one.
	if window == nil || s.Own.Empty() {
		assert.Is(m, s.Scan(ctx, read.Selection{Bounds: bounds, KeyOrder: true}, visit), nil)
		m.same(got, want.first(bounds, n), "a scan", bounds)

		all := backend.Range{Start: record.Key(0, nil), End: record.Key(record.EndLabel, nil), Reverse: bounds.Reverse}
		got, n = nil, modelKeys+1
		assert.Must(s.Stream(ctx, read.Query{Range: all, MaxValue: 1 << 20, FirstPiece: 1 + m.IntN(2)<<15}, visit))(m)
		slices.Sort(got)
		m.same(got, want.first(backend.Range{}, n), "a stream", all)
	}
	if window == nil || !m.Keyspace.Ordered {
		return
	}
	own, keys := s.Own, record.Within(0, bounds)
	s.Own, got, n = pending.View{}, nil, 1+m.IntN(2)*m.IntN(modelKeys)
	if window.Horizon = nil; m.IntN(3) == 0 {
		window.Horizon = record.Key(1, nil)
	}
	if m.IntN(2) == 0 {
		window.Try(ctx, &s, keys.Start)
	}
	for len(got) < n {
		it := assert.Must(window.First(ctx, &s, own, keys))(m)
		if it == nil {
			break
		}
		got, keys = append(got, word(it)), keys.After(it.Key)
	}
	m.same(got, want.first(bounds, n), "a window", bounds)
}

// transact reads a source under a transaction's own writes.
func (m *model) transact(s read.Source, window *read.Window, want state) {
	own := pending.New(0)
	for range 6 {
		words := m.words()
		for _, op := range m.ops(words) {
			own.Overwrite(op)
		}
		s.Own, want = own.Detach(), want.apply(words)
		m.check(s, window, want)
		m.check(s, window, want)
	}
}

func (m *model) run(steps int) {
	type open struct {
		*read.Snapshot
		window *read.Window
		state  state
	}
	var snapshots []open
	published := state{}
	for range steps {
		switch m.IntN(26) {
		case 0:
			m.freeze()
		case 1:
			assert.Is(m, m.tryCheckpoint(), nil)
		case 2, 3:
			snapshots = append(snapshots, open{m.take(), new(read.Window), published})
		case 4:
			if len(snapshots) > 2 {
				i := m.IntN(len(snapshots))
				snapshots[i].Close()
				snapshots = slices.Delete(snapshots, i, i+1)
			}
		case 5, 6: // writes that are read, and then taken back
			words, active := m.words(), m.Tables().Active
			active.Add(m.ops(words))
			m.transact(read.Source{Reader: m.Reader, Seq: pending.Latest}, nil, published.apply(words))
			m.check(m.Published(), nil, published)
			active.Rollback(m.ops(words))
			m.check(read.Source{Reader: m.Reader, Seq: pending.Latest}, nil, published)
		case 7:
			if len(snapshots) > 0 {
				s := snapshots[m.IntN(len(snapshots))]
				m.transact(s.Source, s.window, s.state)
			}
		case 8, 9: // a transaction that is dropped, so that what it has deleted is still there for others
			m.transact(m.Published(), nil, published)
		default:
			words := m.words()
			m.write(words)
			published = published.apply(words)
		}
		m.check(m.Published(), new(read.Window), published)
		if len(snapshots) > 0 {
			s := snapshots[m.IntN(len(snapshots))]
			m.check(s.Source, s.window, s.state)
		}
	}
}

func TestEverySourceReadsAsAMapDoes(t *testing.T) {
	seed, steps := uint64(0), 200
	if testing.Short() {
		steps = 50
	}
	inRigs(t, func(r *rig) {
		seed++
		(&model{rig: r, Rand: rand.New(rand.NewPCG(seed, 1))}).run(steps)
	})
	for _, shape := range []manifest.Shape{{Buckets: 1, Ordered: true}, {Buckets: 3, Ordered: true}, {Buckets: 3}} {
		t.Run(fmt.Sprint(shape.Buckets, " of bolt, ordered ", shape.Ordered), func(t *testing.T) {
			seed++
			shape.Window, shape.Tokens = shape.Buckets, 6
			r := (&rig{T: t}).open("bolt", shape, 4<<20, t.TempDir())
			(&model{rig: r, Rand: rand.New(rand.NewPCG(seed, 1))}).run(steps)
		})
	}
}
