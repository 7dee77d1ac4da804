package main

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"iter"
	"math"
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"github.com/ringshard/ringshard/store"
)

// stampSize is the start of each value: its key's number and its version.
const stampSize = 8

// A dataset makes keys and values from their numbers, so that any can be checked.
type dataset struct {
	n, valueSize int
	groups       int       // if set, keys start with one of this many parts and a slash
	sequential   bool      // keys ascend with their numbers
	noise        []byte    // what values are cut from
	zipf         []float64 // the running sum of the keys' weights, or nil
}

func newDataset(n, valueSize int, zipfian bool) *dataset {
	d := &dataset{n: n, valueSize: valueSize, noise: make([]byte, valueSize+1<<20)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(d.noise) // it cannot fail
	for sum := 0.0; zipfian && len(d.zipf) < n; {
		sum += math.Pow(float64(len(d.zipf)+1), -0.99)
		d.zipf = append(d.zipf, sum)
	}
	return d
}

// scramble permutes the 48-bit numbers, so that keys come in no order.
func scramble(i int) uint64 {
	x := uint64(i) * 0x9e3779b97f4b & (1<<48 - 1)
	return (x ^ x>>23) * 0xbf58476d1ce5 & (1<<48 - 1)
}

func (d *dataset) rank(i int) uint64 {
	if d.sequential {
		return uint64(i)
	}
	return scramble(i)
}

func groupPrefix(group int) []byte { return fmt.Appendf(nil, "%05d/", group) }

// key appends 16 bytes, or 22 in a group.
func (d *dataset) key(dst []byte, i int) []byte {
	if d.groups > 0 {
		dst = append(dst, groupPrefix(i%d.groups)...)
	}
	var raw [8]byte
	binary.BigEndian.PutUint64(raw[:], d.rank(i))
	return hex.AppendEncode(append(dst, "user"...), raw[2:])
}

func (d *dataset) value(dst []byte, i int, version uint32) []byte {
	dst = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(dst, uint32(i)), version)
	return append(dst, d.noise[(scramble(i)+uint64(version))%(1<<20):][:d.valueSize-stampSize]...)
}

func (d *dataset) pick(random *rand.Rand) int {
	if d.zipf == nil {
		return random.IntN(d.n)
	}
	i, _ := slices.BinarySearch(d.zipf, random.Float64()*d.zipf[d.n-1])
	return i
}

// entries gives every key with its first value, in new bytes.
func (d *dataset) entries(sorted bool) iter.Seq2[store.Entry, error] {
	order := make([]int, d.n)
	for i := range order {
		order[i] = i
	}
	if groups := max(d.groups, 1); sorted {
		slices.SortFunc(order, func(a, b int) int { return cmp.Or(a%groups-b%groups, cmp.Compare(d.rank(a), d.rank(b))) })
	}
	return func(yield func(store.Entry, error) bool) {
		for _, i := range order {
			key := d.key(make([]byte, 0, 22+d.valueSize), i)
			if !yield(store.Entry{Key: key, Value: d.value(key[len(key):], i, 0)}, nil) {
				return
			}
		}
	}
}

// A ledger knows which versions of each key a store may hold.
type ledger struct {
	*dataset
	// issued has the last version in its high half, and the writes under way in its low.
	issued []atomic.Uint64
	// floor is the last acknowledged version that began after all before it had ended.
	floor []atomic.Uint32
}

func newLedger(d *dataset) *ledger {
	return &ledger{d, make([]atomic.Uint64, d.n), make([]atomic.Uint32, d.n)}
}

func (l *ledger) begin(i int) (version uint32, alone bool) {
	state := l.issued[i].Add(1<<32 + 1)
	return uint32(state >> 32), uint32(state) == 1
}

func (l *ledger) end(i int, version uint32, alone bool) {
	if alone {
		l.floor[i].Store(version)
	}
	l.issued[i].Add(math.MaxUint64)
}

// check compares all that each visits with the ledger.
func (l *ledger) check(each func(visit func(key, value []byte) error) error) error {
	seen, found := make([]bool, l.n), 0
	var wantKey, wantValue []byte
	err := each(func(key, value []byte) error {
		if len(value) != l.valueSize || int(binary.BigEndian.Uint32(value)) >= l.n {
			return fmt.Errorf("%q has a value that was never written", key)
		}
		i, version := int(binary.BigEndian.Uint32(value)), binary.BigEndian.Uint32(value[4:])
		wantKey, wantValue = l.key(wantKey[:0], i), l.value(wantValue[:0], i, version)
		if seen[i] || !bytes.Equal(key, wantKey) || !bytes.Equal(value, wantValue) || version < l.floor[i].Load() || version > uint32(l.issued[i].Load()>>32) {
			return fmt.Errorf("%q is repeated, or has a wrong or stale value", key)
		}
		seen[i], found = true, found+1
		return nil
	})
	if err == nil && found != l.n {
		return fmt.Errorf("found %d keys of %d", found, l.n)
	}
	return err
}
