package bolt

import (
	"bytes"
	"context"
	"encoding/binary"
	"os"
	"slices"
	"sort"
	"sync/atomic"

	"github.com/ringshard/ringshard/internal/platform/disk"
)

// bbolt tells the system that its map is read at random, which suits Get. But a walk over a
// file that is not in the page cache then waits for one page at a time. So a scan that has
// gone on for a while looks up the leaves that come next in their branch pages, and asks the
// system for them all at once. It is only a hint, so it ignores what it cannot make sense of.

const (
	hintAfter  = 16 << 10  // bytes of a scan before its first hint
	hintEvery  = 128 << 10 // and between further ones
	hintLeaves = 128
	// warmHints are skipped once one has found its pages in the cache.
	warmHints = 16
)

type readAhead struct {
	file *os.File
	skip atomic.Int32
}

// hint asks for the leaves that follow a key's in a scan.
func (r *readAhead) hint(root uint64, key []byte, reverse bool) {
	if r.skip.Add(-1) >= 0 {
		return
	}
	r.skip.Store(0)
	if root == 0 {
		return
	}
	h := hinter{file: r.file, reverse: reverse, leafDepth: -1}
	if h.walk(root, key, 0); len(h.leaves) == 0 {
		return
	}
	if disk.Cached(r.file, int64(h.leaves[len(h.leaves)-1])*pageSize) {
		r.skip.Store(warmHints)
		return
	}
	slices.Sort(h.leaves)
	for rest := h.leaves; len(rest) > 0; {
		// A small gap is most likely the rest of a long leaf, and costs less to read than to skip.
		n := 1
		for n < len(rest) && rest[n]-rest[n-1] <= 4 {
			n++
		}
		disk.WillNeed(r.file, int64(rest[0])*pageSize, int64(rest[n-1]-rest[0]+1)*pageSize)
		rest = rest[n:]
	}
}

type hinter struct {
	file      *os.File
	reverse   bool
	leafDepth int // once a leaf has been met
	leaves    []uint64
}

// walk collects the leaves under a page, from that of key on or, if key is nil, all.
func (h *hinter) walk(id uint64, key []byte, depth int) {
	const deepest = 12
	if depth == h.leafDepth || depth == deepest {
		h.leaves = append(h.leaves, id)
		return
	}
	page, order := make([]byte, pageSize), binary.NativeEndian
	if _, err := h.file.ReadAt(page, int64(id)*pageSize); err != nil || order.Uint16(page[8:]) != branchPage {
		h.leaves = append(h.leaves, id)
		if h.leafDepth < 0 {
			h.leafDepth = depth
		}
		return
	}
	count := min(int(order.Uint16(page[10:])), (pageSize-pageHeaderSize)/branchElementSize)
	element := func(i int) []byte { return page[pageHeaderSize+i*branchElementSize:] }
	first, step := 0, 1
	if h.reverse {
		first, step = count-1, -1
	}
	if key != nil {
		first = max(sort.Search(count, func(i int) bool {
			e := element(i)
			start, size := uint64(order.Uint32(e)), uint64(order.Uint32(e[4:]))
			return start+size > uint64(len(e)) || bytes.Compare(e[start:start+size], key) > 0
		})-1, 0)
	}
	if count == 0 { // count it, so that damaged pages cannot make the walk long
		h.leaves = append(h.leaves, id)
	}
	for i := first; i >= 0 && i < count && len(h.leaves) < hintLeaves; i, key = i+step, nil {
		h.walk(order.Uint64(element(i)[8:]), key, depth+1)
	}
}

// Warm reads the whole file into the page cache, front to back, unless most of it is there.
// For a walk over all of a file whose pages are out of order, that beats any hints.
func (f *file) Warm(ctx context.Context) {
	const samples = 16
	handle := f.ahead.file
	info, err := handle.Stat()
	if err != nil {
		return
	}
	cold := 0
	for i := range int64(samples) {
		if !disk.Cached(handle, info.Size()/samples*i) {
			cold++
		}
	}
	if cold <= samples/4 {
		return
	}
	disk.ReadIntoCache(ctx, handle)
}
