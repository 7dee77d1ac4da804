package backendtest

import (
	"bytes"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/ringshard/ringshard/backend"
)

func anyBytesAreKept(s *subject) {
	b := s.create()
	records := map[string]string{"\x00": "", "\x00\x00": "\x00", "\xff\xff": "\xff", "!badger!head": "x", "'; --": `\x00`}
	for key, value := range records {
		s.is(s.put(b, key, value), nil)
	}
	for range 2 {
		for key, value := range records {
			s.holds(b, key, []byte(value))
		}
		b = s.reopen(b, backend.Config{})
	}
}

func behavesAsASortedMap(s *subject) {
	b, model, random := s.create(), map[string][]byte{}, rand.New(rand.NewPCG(1, 2))
	key := func() []byte {
		k := make([]byte, 1+random.IntN(5))
		for i := range k {
			k[i] = "\x00ab\xff"[random.IntN(4)]
		}
		return k
	}
	for round := range 40 {
		var ranges []backend.Range
		deleter := backend.CapabilitiesOf(b).RangeDeleter
		if deleter != nil && round%8 == 7 {
			start := key()
			ranges = []backend.Range{{Start: start, End: append(bytes.Clone(start), 'b')}}
			maps.DeleteFunc(model, func(k string, _ []byte) bool { return ranges[0].Contains([]byte(k)) })
		}
		var ops []backend.Op
		for range 60 {
			op := backend.Op{Key: key()}
			if slices.ContainsFunc(ops, func(o backend.Op) bool { return bytes.Equal(o.Key, op.Key) }) ||
				ranges != nil && ranges[0].Contains(op.Key) {
				continue
			}
			if delete(model, string(op.Key)); random.IntN(4) > 0 {
				op.Value = bytes.Repeat([]byte{byte(round)}, random.IntN(200))
				model[string(op.Key)] = op.Value
			}
			ops = append(ops, op)
		}
		if ranges != nil {
			s.is(deleter.ApplyRanges(s.Context(), ranges, ops), nil)
		} else {
			s.is(b.Apply(s.Context(), ops), nil)
		}
		if round%15 == 14 {
			b = s.reopen(b, backend.Config{})
		}
		s.gets(b, model, [][]byte{key(), key(), key(), ops[0].Key})
		for _, r := range []backend.Range{{}, {Start: key()}, {End: key()}, {Start: key(), End: key()}} {
			for _, r.Reverse = range []bool{false, true} {
				s.scans(b, model, r, 1+random.IntN(2*len(model)))
			}
		}
	}
}

func (s *subject) gets(b backend.Backend, model map[string][]byte, keys [][]byte) {
	for _, key := range keys {
		s.holds(b, string(key), model[string(key)])
	}
	if many := backend.CapabilitiesOf(b).MultiGetter; many != nil {
		got := make([][]byte, len(keys))
		s.is(many.GetMany(s.Context(), keys, func(i int, v []byte) { got[i] = append([]byte{}, v...) }), nil)
		for i, key := range keys {
			if want := model[string(key)]; !bytes.Equal(got[i], want) || (got[i] == nil) != (want == nil) {
				s.Fatalf("GetMany gave %q for %q, want %q", got[i], key, want)
			}
		}
	}
}

func (s *subject) scans(b backend.Backend, model map[string][]byte, r backend.Range, limit int) {
	want := slices.DeleteFunc(slices.Sorted(maps.Keys(model)), func(k string) bool { return !r.Contains([]byte(k)) })
	if r.Reverse {
		slices.Reverse(want)
	}
	var got []string
	s.is(b.Scan(s.Context(), r, func(key, value []byte) bool {
		if !bytes.Equal(value, model[string(key)]) {
			s.Errorf("a scan gave %q for %q", value, key)
		}
		got = append(got, string(key))
		return len(got) < limit
	}), nil)
	if want = want[:min(limit, len(want))]; !slices.Equal(got, want) {
		s.Fatalf("scan of %+v gave %q, want %q", r, got, want)
	}
}

func limitsAreTrue(s *subject) {
	b := s.create()
	limits := b.Limits()
	noise := func(n int) []byte { // a server may compress a key to fit its index
		p := make([]byte, n)
		_, _ = rand.NewChaCha8([32]byte{1}).Read(p)
		return p
	}
	largest := backend.Op{Key: noise(limits.Key), Value: noise(limits.Value)}
	s.is(b.Apply(s.Context(), []backend.Op{largest, {Key: []byte("small"), Value: noise(limits.Key + 512)}}), nil)

	ops := make([]backend.Op, limits.Ops+1)
	for i := range ops {
		ops[i] = backend.Op{Key: fmt.Appendf(nil, "%08d", i), Value: make([]byte, limits.Bytes/limits.Ops-8)}
	}
	s.is(b.Apply(s.Context(), ops), backend.ErrTooLarge)
	s.holds(b, "00000000", nil)
	s.is(b.Apply(s.Context(), ops[1:]), nil)
	s.is(s.put(b, strings.Repeat("k", limits.Key+1), ""), backend.ErrTooLarge)
	s.is(s.put(b, "k", strings.Repeat("v", limits.Value+65)), backend.ErrTooLarge) // an engine may keep 64 bytes in reserve

	b = s.reopen(b, backend.Config{})
	s.holds(b, string(largest.Key), largest.Value)
	count := 0
	s.is(b.Scan(s.Context(), backend.Range{}, func(_, _ []byte) bool { count++; return true }), nil)
	if count != limits.Ops+2 {
		s.Fatalf("%d records, want %d", count, limits.Ops+2)
	}
}

// Whichever of a commit's keys is read first, the other is no older.
func commitsAreAtomic(s *subject) {
	b := s.create()
	commit := func(n int) error {
		value := []byte(strconv.Itoa(n))
		return b.Apply(s.Context(), []backend.Op{{Key: []byte("a"), Value: value}, {Key: []byte("z"), Value: value}})
	}
	s.is(commit(0), nil)
	done := make(chan error, 1)
	go func() {
		var err error
		for n := 1; n <= 100 && err == nil; n++ {
			err = commit(n)
		}
		done <- err
	}()
	for seen, i := 0, 0; len(done) == 0; i++ {
		value, err := b.Get(s.Context(), []byte{"az"[i%2]})
		n, _ := strconv.Atoi(string(value))
		if err != nil || n < seen {
			s.Errorf("read commit %d after commit %d: %v", n, seen, err)
			break
		}
		seen = n
	}
	s.is(<-done, nil)
	s.holds(b, "a", []byte("100"))
}
