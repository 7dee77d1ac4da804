package bulk

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/format/record"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestARunGivesUpItsMemoryOnlyOnceItIsWritten(t *testing.T) {
	for _, writable := range []bool{true, false} {
		s := newSorter(assert.Must(disk.CreateTemp(t.TempDir()))(t), 1<<20)
		t.Cleanup(s.close)
		var ops []backend.Op
		for i := range 100 {
			ops = append(ops, record.Put(0, fmt.Appendf(nil, "%03d", i), []byte("value")))
			s.add(ops[i])
		}
		last := s.finish()[0]
		if !writable {
			s.file.Discard()
		}
		s.write(last)
		assert.Equal(t, last.buffer == nil, writable)
		assert.Equal(t, fmt.Sprint(assert.Must(last.ops())(t)), fmt.Sprint(ops))
	}
}

func TestASortedRunGivesItsPutsBackAsTheyCame(t *testing.T) {
	s := newSorter(assert.Must(disk.CreateTemp(t.TempDir()))(t), 1<<20)
	t.Cleanup(s.close)
	var ops []backend.Op
	for i := range 100 {
		ops = append(ops, record.Put(0, fmt.Append(nil, i*7%30), fmt.Append(nil, i)))
		s.add(ops[i])
	}
	runs := s.finish()
	s.write(runs[0])
	assert.Equal(t, fmt.Sprint(assert.Must(runs[0].ops())(t)), fmt.Sprint(ops))

	merged, keys := assert.Must(newMerge(runs, 512))(t), 0
	for ; len(merged) > 0; keys++ {
		op := assert.Must(merged.next(func(n int) []byte { return make([]byte, n) }))(t)
		assert.Equal(t, slices.ContainsFunc(ops[70:], func(last backend.Op) bool { return bytes.Equal(last.Value, op.Value) }), true)
	}
	assert.Equal(t, keys, 30)
}
