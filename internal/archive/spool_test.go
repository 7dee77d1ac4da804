package archive

import (
	"math"
	"testing"
	"time"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/testutil/assert"
)

func TestASpoolPastItsCapDropsItsTailAndShowsTheGap(t *testing.T) {
	folder, start := disk.Dir(t.TempDir()), manifest.Mark{Sum: 1}
	s := &spool{tail: newTail(1, start, clock{now: time.Now}), folder: folder, piece: 1000, inMemory: 3000}
	s.room = roomFunc(func() int64 { return 10_000 - s.files.size() })
	for added := 1; ; added++ {
		s.add(make([]byte, 1000))
		gap, err := s.file(s.span().to, false)
		assert.Equal(t, err != nil, added > 4) // half of the disk holds four
		if assert.Equal(t, gap, added == 8); gap {
			break
		}
		assert.Equal(t, assert.Must(s.next(start))(t).From, start)
	}
	s.shipped(4)
	assert.Equal(t, len(assert.Must(folder.List())(t)), 4)
	s.release(4)
	assert.Equal(t, len(assert.Must(folder.List())(t)), 0)
	assert.Equal(t, assert.Must(s.next(start))(t).From, s.endOf(math.MaxUint64))
	assert.Equal(t, assert.Must(s.compare(start))(t), tooOld)
	assert.Equal(t, assert.Must(s.compare(manifest.Mark{Frames: 8}))(t), strange)
}
