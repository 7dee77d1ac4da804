package bolt

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"os"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/internal/embedded"
)

// A watch notices when the open file is no longer the one at its path, or no longer
// holds its last commit. bbolt would go on committing to it without a word.
type watch struct {
	handle   *os.File // bbolt's own
	identity embedded.Identity

	mu     sync.Mutex
	commit uint64 // the newest that check has seen
}

func newWatch(path string, handle *os.File) (*watch, error) {
	info, err := handle.Stat()
	if err != nil {
		return nil, err
	}
	w := &watch{handle: handle}
	if w.identity, err = embedded.Identify(path, info); err != nil {
		return nil, err
	}
	newest, err := newestMeta(w.handle)
	w.commit = newest.commit
	return w, err
}

func (w *watch) check() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	newest, err := newestMeta(w.handle)
	if err != nil {
		return err
	}
	if newest.commit < w.commit {
		return fmt.Errorf("%w: the file went back from commit %d to %d while it was open", backend.ErrCorrupt, w.commit, newest.commit)
	}
	w.commit = newest.commit
	return w.identity.Check(int64(newest.pages) * pageSize)
}

// A meta is what one of the file's first two pages says of a commit.
type meta struct{ root, freeList, pages, commit uint64 }

// newestMeta reads the meta pages from the file, where a failure is an error and not a fault.
func newestMeta(handle *os.File) (newest meta, err error) {
	const rootAt, freeListAt, pagesAt, commitAt, checksumAt = 16, 32, 40, 48, 56
	var raw [checksumAt + 8]byte
	for page := range int64(2) {
		if _, err := handle.ReadAt(raw[:], page*pageSize+pageHeaderSize); errors.Is(err, io.EOF) {
			return meta{}, fmt.Errorf("%w: the file was cut short while it was open", backend.ErrCorrupt)
		} else if err != nil {
			return meta{}, err
		}
		field := func(at int) uint64 { return binary.NativeEndian.Uint64(raw[at:]) }
		sum := fnv.New64a()
		sum.Write(raw[:checksumAt])
		if sum.Sum64() == field(checksumAt) && field(commitAt) >= newest.commit {
			newest = meta{root: field(rootAt), freeList: field(freeListAt), pages: field(pagesAt), commit: field(commitAt)}
		}
	}
	if newest.pages == 0 {
		return meta{}, fmt.Errorf("%w: both of the file's meta pages fail their checksums", backend.ErrCorrupt)
	}
	return newest, nil
}
