package boltfile

// This file chooses the nodes of a bucket's tree. A node takes as many pages as it needs, so
// they can be chosen to waste little, whatever the sizes of the keys and values:
//
//   - A bucket of up to half a page, with none nested in it, lies inside its parent's node.
//   - A level of up to four pages is one node.
//   - In a larger level, a node ends where it fills three quarters of its pages, and is eight times
//     the size of the element that leads to it. A last one that falls short joins the one before.
//
// So a larger level takes at most 4/3 + 1/4 of its size, and the level above is an eighth of that size.
// With the root's last page, a tree takes less than twice the size of its leaves. [Bound] rests on that.

import (
	"slices"

	"go.etcd.io/bbolt"
)

const (
	bucketFlag = 0x01

	maxInlineSize = PageSize / 2
	maxUndivided  = 4 * PageSize
	leastFanOut   = 8
)

// Bound returns a size that the file of some contents cannot exceed. The entries are the keys
// and the nested buckets, and bytes is the sum of their keys, names and values. Each bucket counts
// [BucketBytes] more. The parents are the buckets, other than the root, that have nested ones.
func Bound(entries, bytes, parents int64) int64 {
	const fixedPages = firstData + 1 // with the root's
	return (fixedPages + parents + 2*(entries*elementSize+bytes)/PageSize) * PageSize
}

// BucketBytes is what a bucket adds to the bytes of [Bound], apart from its name.
const BucketBytes = nestedHeaderSize + pageHeaderSize

// An element is a key and a value in a leaf, or the first key of a node below a branch.
type element struct {
	key, value []byte
	flags      uint32
	page       uint64
}

// A node is the extent of some elements that follow each other.
type node struct {
	count, size int // the size is without the page's header
	firstKey    int // the size of that
}

func (n node) pages() int { return (pageHeaderSize + n.size + PageSize - 1) / PageSize }

// mayEnd reports whether the node is full enough, and large enough for its first key.
func (n node) mayEnd() bool {
	return 4*(pageHeaderSize+n.size) >= 3*n.pages()*PageSize && n.size >= leastFanOut*(elementSize+n.firstKey)
}

// A level is the elements at one height of a tree that are not on a page yet.
type level struct {
	elements []element // of all the nodes, or none in a file that only counts
	ended    []node
	open     node
	size     int // of the whole level so far
}

// joinLast makes the last node that has ended a part of the open one.
func (l *level) joinLast() {
	last := l.ended[len(l.ended)-1]
	l.ended, l.open = l.ended[:len(l.ended)-1], node{last.count + l.open.count, last.size + l.open.size, last.firstKey}
}

// A Bucket builds the tree of one bucket. Keys must come in ascending order, and their
// bytes must not change until the bucket has ended.
type Bucket struct {
	file        *File
	levels      []*level // the leaves first
	own, nested bbolt.BucketStats
}

// NewBucket starts a bucket.
func (f *File) NewBucket() *Bucket { return &Bucket{file: f, levels: []*level{{}}} }

// Put adds a key with a value of some size. A file that only counts does not need the value.
func (b *Bucket) Put(key, value []byte, valueSize int) error {
	b.own.KeyN++
	b.add(0, element{key: key, value: value}, len(key), valueSize)
	return b.file.err
}

// PutBucket ends a bucket, and adds it as a nested one.
func (b *Bucket) PutBucket(name []byte, child *Bucket, sequence uint64) error {
	b.own.KeyN++
	value := child.End(sequence)
	b.add(0, element{key: name, value: value, flags: bucketFlag}, len(name), nestedHeaderSize+child.own.InlineBucketInuse)
	b.nested.Add(child.Stats())
	return b.file.err
}

// End ends a bucket that is not the root, and returns its value in its parent.
func (b *Bucket) End(sequence uint64) []byte {
	leaves := b.levels[0]
	if b.nested.BucketN > 0 || pageHeaderSize+leaves.size > maxInlineSize {
		return bucketHeader(b.writeRest(), sequence)
	}
	b.own.InlineBucketN, b.own.InlineBucketInuse = 1, pageHeaderSize+leaves.size
	if !b.file.Writes() {
		return nil
	}
	value := appendPageHeader(bucketHeader(0, sequence), 0, leafPage, len(leaves.elements), 0)
	value = appendElements(value, leafPage, leaves.elements)
	for _, e := range leaves.elements {
		value = append(append(value, e.key...), e.value...)
	}
	return value
}

// Stats returns what bbolt would report of a bucket that has ended.
func (b *Bucket) Stats() bbolt.BucketStats {
	stats := b.own
	stats.BucketN, stats.Depth = 1, len(b.levels)+b.nested.Depth
	stats.Add(b.nested)
	return stats
}

// add adds an element, and writes the nodes that can no longer change.
func (b *Bucket) add(height int, e element, keySize, valueSize int) {
	if height == len(b.levels) {
		b.levels = append(b.levels, new(level))
	}
	l, size := b.levels[height], elementSize+keySize+valueSize
	if pageHeaderSize+l.open.size+size > l.open.pages()*PageSize && l.open.mayEnd() {
		l.ended, l.open = append(l.ended, l.open), node{}
	}
	if l.open.count == 0 {
		l.open.firstKey = keySize
	}
	l.open.count, l.open.size, l.size = l.open.count+1, l.open.size+size, l.size+size
	if b.file.Writes() {
		l.elements = append(l.elements, e)
	}
	if len(l.ended) > 1 && l.size > maxUndivided {
		b.writeEnded(height, len(l.ended)-1)
	}
}

// writeEnded writes the first nodes of a level, and adds them to the level above.
func (b *Bucket) writeEnded(height, count int) {
	l := b.levels[height]
	for _, n := range l.ended[:count] {
		b.add(height+1, b.write(height, n), n.firstKey, 0)
	}
	l.ended = slices.Delete(l.ended, 0, count)
}

// write writes the first node of a level, and returns the element for its parent.
func (b *Bucket) write(height int, n node) (parent element) {
	l, size, pages, kind := b.levels[height], pageHeaderSize+n.size, n.pages(), uint16(leafPage)
	if s := &b.own; height == 0 {
		s.LeafPageN, s.LeafOverflowN = s.LeafPageN+1, s.LeafOverflowN+pages-1
		s.LeafInuse, s.LeafAlloc = s.LeafInuse+size, s.LeafAlloc+pages*PageSize
	} else {
		kind = branchPage
		s.BranchPageN, s.BranchOverflowN = s.BranchPageN+1, s.BranchOverflowN+pages-1
		s.BranchInuse, s.BranchAlloc = s.BranchInuse+size, s.BranchAlloc+pages*PageSize
	}
	elements := l.elements[:min(n.count, len(l.elements))]
	if len(elements) > 0 {
		parent.key = elements[0].key
	}
	parent.page = b.file.writePage(kind, elements, size)
	l.elements = slices.Delete(l.elements, 0, len(elements))
	return parent
}

// writeRest writes the last nodes of each level, and returns the number of the root.
func (b *Bucket) writeRest() uint64 {
	for height := 0; ; height++ {
		l := b.levels[height]
		if len(l.ended) > 0 && !l.open.mayEnd() {
			l.joinLast()
		}
		for len(l.ended) > 0 && l.size <= maxUndivided {
			l.joinLast()
		}
		if len(l.ended) == 0 && height == len(b.levels)-1 {
			return b.write(height, l.open).page
		}
		l.ended = append(l.ended, l.open)
		b.writeEnded(height, len(l.ended))
	}
}
