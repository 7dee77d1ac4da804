package bolt

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"syscall"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

// A watchedFile counts what a pageWriter does, and fails its nth call.
type watchedFile struct {
	pageFile
	writes, writeBacks, syncs int
	queued, deepest           int
	failIn                    int
}

func (w *watchedFile) fails() bool { w.failIn--; return w.failIn == 0 }

func (w *watchedFile) WriteAt(p []byte, at int64) (int, error) {
	if w.fails() {
		return 0, syscall.ENOSPC
	}
	if at >= 2*pageSize {
		w.writes, w.queued, w.deepest = w.writes+1, w.queued+1, max(w.deepest, w.queued+1)
	} else {
		w.queued = 0
	}
	return w.pageFile.WriteAt(p, at)
}

func (w *watchedFile) WriteBack() error {
	if w.fails() {
		return syscall.ENOSPC
	}
	w.writeBacks, w.queued = w.writeBacks+1, 0
	return w.pageFile.WriteBack()
}

func (w *watchedFile) Sync() error { w.syncs++; return w.pageFile.Sync() }

func watched(t *testing.T) (*file, *watchedFile) {
	f := assert.Must(driver{}.Create(t.Context(), filepath.Join(t.TempDir(), "file"), backend.Config{}))(t).(*file)
	t.Cleanup(func() { assert.Is(t, f.Close(), nil) })
	w := &watchedFile{pageFile: f.pages.file}
	f.pages.file = w
	return f, w
}

// everyNth returns puts of the keys below end.
func everyNth(n, end int, value []byte) (ops []backend.Op) {
	for i := 0; i < end; i += n {
		ops = append(ops, backend.Op{Key: fmt.Appendf(nil, "%06d", i), Value: value})
	}
	return ops
}

// holds checks a file's pages as bbolt does, and that it has these records and no others.
func holds(t *testing.T, f *file, want map[string][]byte) {
	t.Helper()
	assert.Is(t, f.db.View(func(tx *bbolt.Tx) (err error) {
		for err = range tx.Check() {
			t.Error(err)
		}
		return err
	}), nil)
	found := 0
	assert.Is(t, f.Scan(t.Context(), backend.Range{}, func(key, value []byte) bool {
		found++
		return bytes.Equal(value, want[string(key)])
	}), nil)
	assert.Equal(t, found, len(want))
}

func applyTo(model map[string][]byte, ops []backend.Op) {
	for _, op := range ops {
		model[string(op.Key)] = op.Value
	}
}

func TestAdjacentPagesShareAWriteAndScatteredOnesAWait(t *testing.T) {
	f, w := watched(t)
	assert.Is(t, f.Apply(t.Context(), everyNth(1, 4000, make([]byte, 1000))), nil)
	if w.writes == 0 || w.writes > 50 {
		t.Fatalf("1,300 adjacent pages took %d writes; none means that bbolt has moved the field that attach sets", w.writes)
	}
	for _, fill := range []byte{1, 2} { // the second takes the pages that the first has freed
		*w = watchedFile{pageFile: w.pageFile}
		assert.Is(t, f.Apply(t.Context(), everyNth(12, 4000, bytes.Repeat([]byte{fill}, 1000))), nil)
	}
	if w.writes < 4*queueDepth || w.deepest > queueDepth {
		t.Fatalf("of %d writes, %d were queued at once", w.writes, w.deepest)
	}
}

func TestNoPageIsHeldBackPastTheFirstSync(t *testing.T) {
	f, w := watched(t)
	random, model := rand.New(rand.NewPCG(1, 2)), map[string][]byte{}
	for i := range 40 {
		size := []int{10, 300, 5000, longestRun - 100, 3 * longestRun}[i%5]
		ops := everyNth(1+random.IntN(9), 1+random.IntN(min(2000, 4<<20/size)), bytes.Repeat([]byte{byte(i)}, size))
		assert.Is(t, f.Apply(t.Context(), ops), nil)
		applyTo(model, ops)
	}
	holds(t, f, model)
	assert.Equal(t, w.syncs, 0) // which is the mend for a page that was
}

func TestPagesThatACountMissedAreSyncedBeforeTheMetaPage(t *testing.T) {
	f, w := watched(t)
	pages := pageWriter{file: w, metaEnd: f.pages.metaEnd, allocated: func() int64 { return 1 << 30 }}
	assert.Must(pages.writeAt(make([]byte, pageSize), 100*pageSize))(t)
	assert.Equal(t, w.writes, 0)
	w.failIn = 2 // the meta page, which must not replace the real one
	assert.Is(t, assert.ErrorOf(pages.writeAt(make([]byte, pageSize), 0)), syscall.ENOSPC)
	assert.Equal(t, [2]int{w.writes, w.syncs}, [2]int{1, 1})
}

func TestACommitFailsWholeAtEachOfItsWrites(t *testing.T) {
	f, w := watched(t)
	model := map[string][]byte{}
	for _, n := range []int{1, 12} {
		ops := everyNth(n, 900, bytes.Repeat([]byte{byte(n)}, 1000))
		assert.Is(t, f.Apply(t.Context(), ops), nil)
		applyTo(model, ops)
	}
	ops, before := everyNth(12, 900, bytes.Repeat([]byte{9}, 1000)), w.writeBacks
	for n := 1; ; n++ {
		w.failIn = n
		if err := f.Apply(t.Context(), ops); w.failIn > 0 {
			assert.Is(t, err, nil)
			break
		} else {
			assert.Is(t, err, backend.ErrNoSpace)
		}
		holds(t, f, model)
	}
	applyTo(model, ops)
	holds(t, f, model)
	assert.Equal(t, w.writeBacks > before, true)
}

// A sandboxedFile refuses WriteBack, as gVisor does.
type sandboxedFile struct{ pageFile }

func (sandboxedFile) WriteBack() error { return syscall.ENOSYS }

func TestCommitsGoOnWhereTheSystemRefusesWriteBack(t *testing.T) {
	f, w := watched(t)
	w.pageFile = sandboxedFile{w.pageFile}
	f.pages.attach(f.db)
	model, ops := map[string][]byte{}, everyNth(1, 4*queueDepth, make([]byte, requestSize))
	assert.Is(t, f.Apply(t.Context(), ops), nil)
	applyTo(model, ops)
	holds(t, f, model)
}
