package journal

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/ringshard/ringshard/internal/platform/disk"
)

// resume makes the journal ready to go on after the frames that were replayed, which begin in
// the epoch oldest. What is about to be served must be durable, and so must the end of what is
// not. If a crash comes first, the next opening does all of this again.
func (j *files) resume(frames []frame, oldest uint64) error {
	last := frames[len(frames)-1]
	j.at = last.at.after(last.payload)
	if err := j.wipe(j.at); err != nil {
		return err
	}
	if j.at.epoch == oldest { // the next epoch may have begun, and lost its first write
		h, ok, err := j.headerAt(oldest+1, 0)
		if err == nil && ok && h.epoch == oldest+1 {
			err = j.wipe(position{epoch: h.epoch, offset: headerSize + int64(h.length)})
		}
		if err != nil {
			return err
		}
	}
	// A failed sync can leave frames in the page cache marked as clean. So those that no
	// header vouches for are written again, with the same bytes.
	for _, f := range frames[max(len(frames)-1-int(last.unsynced), 0):] {
		if f.at.index == 0 {
			continue
		}
		if err := j.write(f.at, f.unsynced, f.payload); err != nil {
			return err
		}
	}
	if err := errors.Join(j.files[0].Sync(), j.files[1].Sync()); err != nil {
		return disk.Classify(err)
	}
	if last.at.index > 0 {
		j.seal()
	}
	return nil
}

// wipe zeroes a file from a position on. A power cut may have kept frames there beyond a lost one.
// New frames could come to end where one of them begins, or a torn one could be made whole by
// a part of a new one, and a second crash would bring it back. A store that was closed has only zeros there.
func (j *files) wipe(from position) error {
	f, size := j.files[from.epoch%2], j.sizes[from.epoch%2]
	buf := make([]byte, min(size, int64(len(zeros))))
	for offset := from.offset; offset < size; offset += int64(len(buf)) {
		block := buf[:min(int64(len(buf)), size-offset)]
		_, err := f.ReadAt(block, offset)
		if err == nil && !bytes.Equal(block, zeros[:len(block)]) {
			_, err = f.WriteAt(zeros[:len(block)], offset)
		}
		if err != nil {
			return fmt.Errorf("wipe the end of %s: %w", Names[from.epoch%2], disk.Classify(err))
		}
	}
	return nil
}
