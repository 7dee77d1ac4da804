package bulk

import (
	"fmt"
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
