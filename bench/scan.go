package main

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"

	"github.com/ringshard/ringshard/store"
)

// read returns the number of entries in a range, up to limit.
func (s subject) read(ctx context.Context, r store.Range, limit int, copying bool) (n int, err error) {
	var sink store.Entry
	defer func() { runtime.KeepAlive(sink) }() // so that no copy is optimized away
	if s.engine == "" {
		err = s.database.(*plainBolt).cursor(slices.Concat(r.Prefix, r.Start), func(key, value []byte) bool {
			if !bytes.HasPrefix(key, r.Prefix) {
				return false
			}
			if n++; copying {
				sink = store.Entry{Key: bytes.Clone(key), Value: bytes.Clone(value)}
			}
			return n < limit
		})
		return n, err
	}
	for sink, err = range s.store().Scan(ctx, r) {
		if n++; err != nil || n == limit {
			break
		}
	}
	return n, err
}

func (b *bench) scan(ctx context.Context) (err error) {
	const groupSize, shortScan = 1000, 20
	d := *b.data
	d.groups = d.n / groupSize
	var all subjects
	defer all.finish(ctx, &err)
	if err := all.fill(ctx, &d, append(b.ours("/"), b.bolt(sortedFill))...); err != nil {
		return err
	}
	// A scan hands out bytes that the caller owns. A cursor does so only if it copies.
	bare, copying := all[len(all)-1], all[len(all)-1]
	bare.name, copying.name = "bbolt cursor", "bbolt cursor that copies"
	group := func() []byte { return groupPrefix(rand.N(d.groups)) }
	for _, kind := range []struct {
		figure
		limit int
		pick  func() store.Range
	}{
		{figure{"ScanPrefix", fmt.Sprintf("Scan of a co-located prefix, %d keys", groupSize), "keys/s"}, d.n, func() store.Range { return store.Range{Prefix: group(), Order: store.KeyOrder} }},
		{figure{"ScanAll", "Scan of everything, in storage order", "keys/s"}, d.n, func() store.Range { return store.Range{} }},
		{figure{"ScanShort", fmt.Sprintf("Scan of %d keys in key order, across labels", shortScan), "keys/s"}, shortScan, func() store.Range { return store.Range{Start: group(), Order: store.KeyOrder} }},
	} {
		err := b.rounds(ctx, kind.figure, slices.Concat(all[:len(all)-1], subjects{bare, copying}), func(s subject) (float64, error) {
			return repeated(ctx, b.Time/4, func() (int, error) {
				n, err := s.read(ctx, kind.pick(), kind.limit, s.name == copying.name)
				if want := min(kind.limit, groupSize); err == nil && n < want {
					err = fmt.Errorf("%s: a scan gave %d keys, not %d", s.name, n, want)
				}
				return n, err
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}
