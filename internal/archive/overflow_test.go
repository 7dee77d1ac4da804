package archive

import (
	"testing"

	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestOnlyASpoolThatPilesUpOverflows(t *testing.T) {
	frame := make([]byte, 5<<20) // more than the tail's whole share of memory
	for failure, holds := range map[error]int{nil: 7, ErrAway: 1} {
		s := newShipper(t, nil)
		s.report(failure)
		for count := 1; count <= holds+1; count++ {
			s.Appended(frame)
			s.fileThrough(s.spool.span().to)
			assert.Equal(t, s.Status().Gaps > 0, count > holds)
		}
	}
}
