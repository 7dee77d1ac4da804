// Package boltfile writes a file in bbolt's format as a stream, from keys in order. It also
// checks a file before bbolt is trusted to read it (check.go).
//
// bbolt itself can only build a file in place, which takes a disk with room for all of a
// sharded database. Here each page is written once it is full, children before parents,
// so memory holds a few pages for each level of each open bucket. The file starts with the
// number of its root page and its length, so it takes two passes: one that counts, and
// one that writes.
package boltfile

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"hash/fnv"
	"io"
)

// PageSize is that of every file written. bbolt reads it from the file.
const PageSize = 4096

const (
	pageHeaderSize = 16
	elementSize    = 16

	branchPage, leafPage, metaPage, freeListPage = 0x01, 0x02, 0x04, 0x10

	magic, version        = 0xed0cdaed, 2
	freeListID, firstData = 2, 3
)

// bbolt keeps numbers as the machine does.
var order = binary.NativeEndian

var zeros [PageSize]byte

// A Layout is what the start of a file says about the rest.
type Layout struct {
	root  []byte // the header of the root bucket
	pages uint64
}

// Size returns the length of the file in bytes.
func (l Layout) Size() int64 { return int64(l.pages) * PageSize }

// Equal reports whether two passes have made the same file of their keys.
func (l Layout) Equal(other Layout) bool {
	return l.pages == other.pages && bytes.Equal(l.root, other.root)
}

// A File takes the pages of one file.
type File struct {
	out   *bufio.Writer // nil in the pass that only counts
	pages uint64
	head  []byte
	err   error
}

// Measure returns a file that writes nothing, for the first pass.
func Measure() *File { return &File{pages: firstData} }

// Writes reports whether the file needs values, and not only their sizes.
func (f *File) Writes() bool { return f.out != nil }

// Create starts a file with the layout that the first pass found. txID is at least 1.
func Create(out io.Writer, layout Layout, txID uint64) *File {
	f := &File{out: bufio.NewWriterSize(out, 256<<10)}
	for id := range uint64(2) {
		meta := order.AppendUint32(order.AppendUint32(nil, magic), version)
		meta = order.AppendUint32(order.AppendUint32(meta, PageSize), 0)
		meta = order.AppendUint64(order.AppendUint64(append(meta, layout.root...), freeListID), layout.pages)
		// A commit overwrites the meta page of its ID's parity, which must be the older one.
		meta = order.AppendUint64(meta, txID-(txID+id)%2)
		sum := fnv.New64a()
		_, _ = sum.Write(meta) // a hash cannot fail
		f.writeFixed(metaPage, order.AppendUint64(meta, sum.Sum64()))
	}
	f.writeFixed(freeListPage, nil)
	return f
}

// Finish ends the root bucket, and with it the file.
func (f *File) Finish(root *Bucket, sequence uint64) (Layout, error) {
	header := bucketHeader(root.writeRest(), sequence)
	if f.out != nil && f.err == nil {
		f.err = f.out.Flush()
	}
	return Layout{header, f.pages}, f.err
}

func (f *File) write(data []byte) {
	if f.err == nil {
		_, f.err = f.out.Write(data)
	}
}

func (f *File) writeFixed(kind uint16, body []byte) {
	f.write(append(appendPageHeader(nil, f.pages, kind, 0, 0), body...))
	f.write(zeros[pageHeaderSize+len(body):])
	f.pages++
}

// writePage writes a node of some size, and returns the number of its first page.
func (f *File) writePage(kind uint16, elements []element, size int) uint64 {
	id, pages := f.pages, (size+PageSize-1)/PageSize
	if f.pages += uint64(pages); f.out == nil {
		return id
	}
	f.head = appendElements(appendPageHeader(f.head[:0], id, kind, len(elements), pages-1), kind, elements)
	f.write(f.head)
	for _, e := range elements {
		f.write(e.key)
		f.write(e.value)
	}
	f.write(zeros[:pages*PageSize-size])
	return id
}

func appendPageHeader(dst []byte, id uint64, kind uint16, count, overflow int) []byte {
	dst = order.AppendUint16(order.AppendUint64(dst, id), kind)
	return order.AppendUint32(order.AppendUint16(dst, uint16(count)), uint32(overflow))
}

// appendElements appends the table that comes before a page's keys and values. Each
// row says how far after its own start the key lies.
func appendElements(dst []byte, kind uint16, elements []element) []byte {
	distance := len(elements) * elementSize
	for _, e := range elements {
		if kind == branchPage {
			dst = order.AppendUint32(order.AppendUint32(dst, uint32(distance)), uint32(len(e.key)))
			dst = order.AppendUint64(dst, e.page)
		} else {
			dst = order.AppendUint32(order.AppendUint32(dst, e.flags), uint32(distance))
			dst = order.AppendUint32(order.AppendUint32(dst, uint32(len(e.key))), uint32(len(e.value)))
		}
		distance += len(e.key) + len(e.value) - elementSize
	}
	return dst
}

func bucketHeader(root, sequence uint64) []byte {
	return order.AppendUint64(order.AppendUint64(nil, root), sequence)
}
