package bolt

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/ringshard/ringshard/backend"
)

// bbolt trusts the page numbers in its branches and in its list of free pages, and has no
// checksums for them. A branch that leads back to itself overflows the stack, which no
// recover can catch, and a used page that is listed as free is written over. So these
// pages, about one in a hundred, are checked when a file is opened.

const (
	pageHeaderSize       = 16
	branchElementSize    = 16
	branchPage, leafPage = 0x01, 0x02
	freeListPage         = 0x10
)

type pageUse byte

const (
	unknown pageUse = iota // as are the later pages of a long leaf
	free
	used
	ancestor // used, by a branch above the page in hand
)

// A pageCheck walks the free list and the branches of one commit.
type pageCheck struct {
	file      *os.File
	uses      []pageUse
	leafDepth int      // once a leaf has been met
	branches  [][]byte // a buffer for each depth

	cycles []int64 // the offsets of the page numbers that lead to an ancestor
	unsafe error   // why a commit could write over records
	failed error   // a read that the system refused
}

// checkPages checks the tree under root, which is 0 for one so small that it has no page.
func checkPages(file *os.File, size int64, m meta, root uint64) *pageCheck {
	c := &pageCheck{file: file, uses: make([]pageUse, min(m.pages, uint64(size/pageSize))), leafDepth: -1}
	c.readFreeList(m.freeList)
	c.claim(m.root)
	if root != 0 {
		c.walk(root, 0)
	}
	c.checkFreeRuns()
	return c
}

// verdict returns the error, if any, of opening the file in the given way.
func (c *pageCheck) verdict(readOnly bool) error {
	switch {
	case c.failed != nil:
		return c.failed
	case len(c.cycles) > 0:
		return fmt.Errorf("%w: the file's pages form a cycle", backend.ErrCorrupt)
	case readOnly:
		return nil
	}
	return c.unsafe
}

func (c *pageCheck) forbidWrites(format string, args ...any) {
	if c.unsafe == nil {
		c.unsafe = fmt.Errorf("%w: %s, so a write could destroy records", backend.ErrCorrupt, fmt.Sprintf(format, args...))
	}
}

func (c *pageCheck) inFile(id uint64) bool { return id >= 2 && id < uint64(len(c.uses)) }

// read returns zeros for what is past the file's end.
func (c *pageCheck) read(id uint64, size int) []byte { return c.readInto(make([]byte, size), id) }

func (c *pageCheck) readInto(data []byte, id uint64) []byte {
	n, err := c.file.ReadAt(data, int64(id)*pageSize)
	if err != nil && !errors.Is(err, io.EOF) {
		c.failed = err
	}
	clear(data[n:])
	return data
}

type pageHeader struct {
	kind, count uint16
	end         uint64 // the page after its last
}

// header returns the zero header if the page is not what its number says.
func (c *pageCheck) header(id uint64) pageHeader {
	if !c.inFile(id) {
		return pageHeader{}
	}
	return parseHeader(id, c.read(id, pageHeaderSize))
}

func parseHeader(id uint64, raw []byte) pageHeader {
	order := binary.NativeEndian
	if order.Uint64(raw) != id {
		return pageHeader{}
	}
	return pageHeader{kind: order.Uint16(raw[8:]), count: order.Uint16(raw[10:]), end: id + 1 + uint64(order.Uint32(raw[12:]))}
}

// claim marks a page as used, and returns what it was before.
func (c *pageCheck) claim(id uint64) (before pageUse) {
	if !c.inFile(id) { // bbolt fails by itself when it gets there
		return used
	}
	if before = c.uses[id]; before != unknown {
		c.forbidWrites("page %d is in use, and is also free or in another use", id)
	}
	c.uses[id] = max(before, used)
	return before
}

// claimRest marks the later pages of a long page.
func (c *pageCheck) claimRest(id uint64, h pageHeader) {
	if h.end > uint64(len(c.uses)) {
		c.forbidWrites("page %d runs past the end of the file", id)
		return
	}
	for id++; id < h.end; id++ {
		c.claim(id)
	}
}

func (c *pageCheck) readFreeList(id uint64) {
	h := c.header(id)
	if h.kind != freeListPage || h.end > uint64(len(c.uses)) {
		c.forbidWrites("the list of free pages cannot be read")
		return
	}
	const numberSize = 8
	list, count := c.read(id, min(int(h.end-id)*pageSize, pageSize+numberSize*len(c.uses)))[pageHeaderSize:], uint64(h.count)
	if count == 0xffff { // the real count comes first
		list, count = list[numberSize:], binary.NativeEndian.Uint64(list)
	}
	for previous := uint64(0); count > 0; count, list = count-1, list[numberSize:] {
		if len(list) == 0 || binary.NativeEndian.Uint64(list) <= previous || !c.inFile(binary.NativeEndian.Uint64(list)) {
			c.forbidWrites("the list of free pages is out of order")
			break
		}
		previous = binary.NativeEndian.Uint64(list)
		c.uses[previous] = free
	}
	c.claim(id)
	c.claimRest(id, h)
}

func (c *pageCheck) walk(id uint64, depth int) {
	// All leaves are equally deep, so they need not be read. A free page may be anything.
	if before := c.claim(id); before >= used || before != free && depth == c.leafDepth {
		return
	}
	for len(c.branches) <= depth {
		c.branches = append(c.branches, make([]byte, pageSize))
	}
	page := c.readInto(c.branches[depth], id)
	h := parseHeader(id, page)
	if h.kind == leafPage && c.leafDepth < 0 {
		c.leafDepth = depth
	}
	if h.kind != branchPage {
		return
	}
	c.claimRest(id, h)
	c.uses[id] = ancestor
	if size := pageHeaderSize + int(h.count)*branchElementSize; size <= pageSize {
		page = page[:size]
	} else {
		page = c.read(id, size)
	}
	for at := pageHeaderSize + 8; at < len(page); at += branchElementSize { // after the place and the size of the key
		if child := binary.NativeEndian.Uint64(page[at:]); c.inFile(child) && c.uses[child] == ancestor {
			c.cycles = append(c.cycles, int64(id)*pageSize+int64(at))
		} else {
			c.walk(child, depth+1)
		}
	}
	c.uses[id] = used
}

// checkFreeRuns checks that free pages do not lie within the leaf before them. Each
// run costs a read, so it looks only at so many.
func (c *pageCheck) checkFreeRuns() {
	const most = 1024
	last, reads := 0, 0
	for id, use := range c.uses {
		if use == used {
			last = id
		} else if use == free && last != 0 && reads < most {
			if c.header(uint64(last)).end > uint64(id) {
				c.forbidWrites("page %d is in use, and is also free", id)
			}
			last, reads = 0, reads+1
		}
	}
}

// copyWithoutCycles returns the path of a temporary copy of the file, in which each
// page number that closes a cycle leads to a page that bbolt rejects.
func (c *pageCheck) copyWithoutCycles(size int64) (path string, err error) {
	copied, err := os.CreateTemp("", "ringshard-salvage-")
	if err != nil {
		return "", err
	}
	_, err = io.Copy(copied, io.NewSectionReader(c.file, 0, size))
	beyond := (size + pageSize - 1) / pageSize
	if err == nil {
		err = copied.Truncate((beyond + 1) * pageSize)
	}
	for _, at := range c.cycles {
		if err == nil {
			_, err = copied.WriteAt(binary.NativeEndian.AppendUint64(nil, uint64(beyond)), at)
		}
	}
	if err = errors.Join(err, copied.Close()); err != nil {
		return "", errors.Join(err, os.Remove(copied.Name()))
	}
	return copied.Name(), nil
}
