package boltfile

import (
	"slices"

	"go.etcd.io/bbolt"
)

const (
	bucketFlag = 0x01
	// A bucket of up to this size, with none nested in it, lies inside its parent's page.
	maxInlineSize = PageSize / 4
)

// An element is a key and a value in a leaf, or the first key of a page below a branch.
type element struct {
	key, value []byte
	flags      uint32
	page       uint64
}

func (e *element) size() int { return elementSize + len(e.key) + len(e.value) }

// A level is the elements at one height of a tree that are not on a page yet.
type level struct {
	elements []element
	size     int
}

// A Bucket builds the tree of one bucket. Keys must come in ascending order, and their
// bytes must not change until the bucket has ended.
type Bucket struct {
	file        *File
	levels      []level // the leaves first
	own, nested bbolt.BucketStats
}

// NewBucket starts a bucket.
func (f *File) NewBucket() *Bucket { return &Bucket{file: f, levels: make([]level, 1)} }

// Put adds a key.
func (b *Bucket) Put(key, value []byte) error {
	b.own.KeyN++
	b.add(0, element{key: key, value: value})
	return b.file.err
}

// PutBucket ends a bucket, and adds it as a nested one.
func (b *Bucket) PutBucket(name []byte, child *Bucket, sequence uint64) error {
	b.own.KeyN++
	b.add(0, element{key: name, value: child.End(sequence), flags: bucketFlag})
	b.nested.Add(child.Stats())
	return b.file.err
}

// End ends a bucket that is not the root, and returns its value in its parent.
func (b *Bucket) End(sequence uint64) []byte {
	leaf := b.levels[0]
	if len(b.levels) > 1 || b.nested.BucketN > 0 || pageHeaderSize+leaf.size > maxInlineSize {
		return bucketHeader(b.writeRest(), sequence)
	}
	b.own.InlineBucketN, b.own.InlineBucketInuse = 1, pageHeaderSize+leaf.size
	value := appendPageHeader(bucketHeader(0, sequence), 0, leafPage, len(leaf.elements), 0)
	value = appendElements(value, leafPage, leaf.elements)
	for _, e := range leaf.elements {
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

// add adds an element, and writes a page if enough are waiting. bbolt needs two
// children in every branch, so two are held back for the last page of the level.
func (b *Bucket) add(height int, e element) {
	if height == len(b.levels) {
		b.levels = append(b.levels, level{})
	}
	l := &b.levels[height]
	l.elements, l.size = append(l.elements, e), l.size+e.size()
	least, size := 1, pageHeaderSize+l.size
	if height > 0 {
		least, size = 2, size-e.size()
	}
	if len(l.elements) >= 2*least && size > PageSize {
		b.add(height+1, b.writeFirst(height, len(l.elements)-least))
	}
}

// writeFirst makes a page of the first elements of a level, and returns the element for its parent.
func (b *Bucket) writeFirst(height, count int) (parent element) {
	l, size := &b.levels[height], pageHeaderSize
	for i := range count {
		size += l.elements[i].size()
	}
	if count > 0 {
		parent.key = l.elements[0].key
	}
	var pages int
	if s := &b.own; height == 0 {
		parent.page, pages = b.file.writePage(leafPage, l.elements[:count], size)
		s.LeafPageN, s.LeafOverflowN = s.LeafPageN+1, s.LeafOverflowN+pages-1
		s.LeafInuse, s.LeafAlloc = s.LeafInuse+size, s.LeafAlloc+pages*PageSize
	} else {
		parent.page, pages = b.file.writePage(branchPage, l.elements[:count], size)
		s.BranchPageN, s.BranchOverflowN = s.BranchPageN+1, s.BranchOverflowN+pages-1
		s.BranchInuse, s.BranchAlloc = s.BranchInuse+size, s.BranchAlloc+pages*PageSize
	}
	l.elements, l.size = slices.Delete(l.elements, 0, count), l.size-(size-pageHeaderSize)
	return parent
}

// writeRest writes the last page of each level, and returns the number of the root.
func (b *Bucket) writeRest() uint64 {
	for height := 0; ; height++ {
		parent := b.writeFirst(height, len(b.levels[height].elements))
		if height == len(b.levels)-1 {
			return parent.page
		}
		b.add(height+1, parent)
	}
}
