package bolt

import "go.etcd.io/bbolt"

// bbolt has two ways to keep its list of free pages in memory, and writes both alike.
//
// The array stays sorted, and hands out the lowest pages first, so that those of a commit lie close
// together. But it searches from its start for each run of several pages. The map finds a run at once,
// but it hands out pages at random, and every commit sorts all of it. A move frees a third of a file
// or more, so either cost can be large, and the file's leaves decide which it is spared.

// freeListType returns the array for a file in which nearly all leaves have one page. One
// that is too small to tell gets the map, which is never very slow.
func (c *pageCheck) freeListType() bbolt.FreelistType {
	const fewestPages, pagesPerLaterPage = 256, 16
	var first, later int
	for _, use := range c.uses {
		switch use {
		case used:
			first++
		case unknown:
			later++
		}
	}
	if first >= fewestPages && later*pagesPerLaterPage <= first {
		return bbolt.FreelistArrayType
	}
	return bbolt.FreelistMapType
}
