package boltfile

// bbolt has no checksums of its pages, and trusts every number in them. A branch that leads
// back to itself takes its cursor round until the memory is gone, and pages or values that
// share their bytes make a small file read like a vast one. In a sound file no byte has two
// uses. So once that is checked, reading takes time and memory in proportion to the file's size.

import (
	"fmt"
	"io"
	"os"

	"go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/backend"
)

const (
	// maxHeight is more levels than the tree of one bucket can have, since each doubles the pages.
	maxHeight = 64
	// maxNesting keeps a reader that recurses within its stack.
	maxNesting = 1 << 15

	nestedFlag       = 0x01
	nestedHeaderSize = 16
	firstUsable      = 2 // after the meta pages
)

// CheckAll returns an error that wraps [backend.ErrCorrupt] unless bbolt can safely read a bucket
// of a read-only transaction, and all that is nested in it. The bucket must be the root,
// or come from one that has been checked. The order of the keys is left to the reader.
func CheckAll(b *bbolt.Bucket) error { return check(b, true) }

// CheckOwn is [CheckAll] without the nested buckets that have pages of their own.
func CheckOwn(b *bbolt.Bucket) error { return check(b, false) }

func check(b *bbolt.Bucket, nested bool) error {
	if b.Root() == 0 && b != b.Tx().Cursor().Bucket() {
		return nil // it lies in its parent's page
	}
	file, err := os.Open(b.Tx().DB().Path())
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // it was only read
	info, err := file.Stat()
	if err != nil {
		return err
	}
	size, pageSize := b.Tx().Size(), int64(b.Tx().DB().Info().PageSize)
	switch {
	case size > info.Size():
		return fmt.Errorf("%w: the file is cut short, at %d of %d bytes", backend.ErrCorrupt, info.Size(), size)
	case pageSize < pageHeaderSize+elementSize || size < 0:
		return fmt.Errorf("%w: the file claims %d bytes, in pages of %d", backend.ErrCorrupt, size, pageSize)
	}
	c := &checker{file: file, pageSize: pageSize, pages: uint64(size / pageSize), nested: nested}
	c.used = make([]byte, c.pages/8+1)
	err = c.reach(visit{page: uint64(b.Root())})
	for err == nil && len(c.ahead) > 0 {
		next := c.ahead[len(c.ahead)-1]
		c.ahead = c.ahead[:len(c.ahead)-1]
		err = c.checkPage(next)
	}
	return err
}

type checker struct {
	file     io.ReaderAt
	pageSize int64
	pages    uint64
	nested   bool

	used  []byte  // a bit for each page
	ahead []visit // the pages that have been reached, and not read yet
}

// A visit is a page, with the number of branches above it in its bucket, and of buckets above that.
type visit struct {
	page            uint64
	height, nesting int32
}

// A span is the part of the file that a page or a value takes.
type span struct{ start, size int64 }

func damaged(page uint64, problem string) error {
	return fmt.Errorf("%w: page %d of the bbolt file %s", backend.ErrCorrupt, page, problem)
}

func (c *checker) read(at, size int64) ([]byte, error) {
	data := make([]byte, size)
	_, err := c.file.ReadAt(data, at)
	return data, err
}

func (c *checker) claim(page uint64) error {
	if page < firstUsable || page >= c.pages {
		return damaged(page, "is asked for, and lies outside its data")
	}
	bit := byte(1) << (page % 8)
	if c.used[page/8]&bit != 0 {
		return damaged(page, "is reached twice, as when pages form a cycle")
	}
	c.used[page/8] |= bit
	return nil
}

func (c *checker) reach(v visit) error {
	switch {
	case v.height > maxHeight:
		return damaged(v.page, "lies below more branches than a tree can have")
	case v.nesting > maxNesting:
		return fmt.Errorf("%w: the file's buckets are nested more than %d deep", backend.ErrTooLarge, maxNesting)
	}
	c.ahead = append(c.ahead, v)
	return c.claim(v.page)
}

func (c *checker) checkPage(v visit) error {
	start := int64(v.page) * c.pageSize
	header, err := c.read(start, pageHeaderSize)
	if err != nil {
		return err
	}
	if order.Uint64(header) != v.page {
		return damaged(v.page, "has another page's number")
	}
	overflow := uint64(order.Uint32(header[12:]))
	for i := range overflow {
		if err := c.claim(v.page + 1 + i); err != nil {
			return err
		}
	}
	return c.checkElements(v, header, span{start, int64(1+overflow) * c.pageSize}, false)
}

// checkElements checks the table of a page, or of a small bucket that lies inline in one.
func (c *checker) checkElements(v visit, header []byte, page span, inline bool) error {
	kind, count := order.Uint16(header[8:]), int64(order.Uint16(header[10:]))
	if kind != leafPage && (kind != branchPage || inline || count == 0) {
		return damaged(v.page, "holds neither keys nor a branch")
	}
	taken := pageHeaderSize + count*elementSize
	if taken > page.size {
		return damaged(v.page, "claims more keys than fit in it")
	}
	table, err := c.read(page.start, taken)
	for at := int64(pageHeaderSize); at < int64(len(table)) && err == nil; at += elementSize {
		field := func(i int64) int64 { return int64(order.Uint32(table[at+4*i:])) }
		key, valueSize := span{at + field(0), field(1)}, int64(0)
		if kind == leafPage {
			key, valueSize = span{at + field(1), field(2)}, field(3)
		}
		end := key.start + key.size + valueSize
		if key.start < taken || end > page.size {
			return damaged(v.page, "has a key or a value that overlaps another, or runs past its end")
		}
		taken = end
		switch {
		case kind == branchPage:
			err = c.reach(visit{order.Uint64(table[at+8:]), v.height + 1, v.nesting})
		case field(0)&nestedFlag == 0:
		case inline:
			err = damaged(v.page, "has a bucket where there can be none")
		default:
			err = c.checkNested(v, span{page.start + end - valueSize, valueSize})
		}
	}
	return err
}

// checkNested checks the value that stands for a nested bucket.
func (c *checker) checkNested(v visit, value span) error {
	if value.size < nestedHeaderSize {
		return damaged(v.page, "has a bucket that is cut short")
	}
	head, err := c.read(value.start, min(value.size, nestedHeaderSize+pageHeaderSize))
	if err != nil {
		return err
	}
	switch root := order.Uint64(head); {
	case root != 0 && c.nested:
		return c.reach(visit{page: root, nesting: v.nesting + 1})
	case root != 0:
		return nil
	case value.size < nestedHeaderSize+pageHeaderSize:
		return damaged(v.page, "has a bucket that is cut short")
	}
	return c.checkElements(v, head[nestedHeaderSize:], span{value.start + nestedHeaderSize, value.size - nestedHeaderSize}, true)
}
