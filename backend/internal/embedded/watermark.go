package embedded

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/disk"
)

const watermarkName = "ACKNOWLEDGED"

// A Watermark is a file that holds the engine's sequence number of the last commit that
// was acknowledged. With it, damage to the end of a log cannot pass for a torn write.
//
// It is written after the commit is durable and is never synced, so it may lag, or be
// missing or torn, but is never ahead.
type Watermark struct{ file *os.File }

// OpenWatermark opens the folder's watermark for writing, and creates it if need be.
func OpenWatermark(folder *Folder) (Watermark, error) {
	file, err := os.OpenFile(folder.Path(watermarkName), os.O_WRONLY|os.O_CREATE, disk.FileMode)
	return Watermark{file}, disk.Classify(err)
}

// Raise notes a durable commit. If the write fails the mark lags, which is safe.
func (w Watermark) Raise(sequence uint64) {
	mark := binary.BigEndian.AppendUint64(nil, sequence)
	_, _ = w.file.WriteAt(binary.BigEndian.AppendUint64(mark, xxhash.Sum64(mark)), 0)
}

// Close closes the file, if one was opened.
func (w Watermark) Close() error {
	if w.file == nil {
		return nil
	}
	return w.file.Close()
}

// CheckWatermark returns an error that wraps backend.ErrCorrupt if a commit after
// the sequence number that recovery would reach was acknowledged.
func CheckWatermark(folder *Folder, reached uint64) error {
	mark, err := os.ReadFile(folder.Path(watermarkName))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if len(mark) != 16 || xxhash.Sum64(mark[:8]) != binary.BigEndian.Uint64(mark[8:]) {
		return nil
	}
	if acknowledged := binary.BigEndian.Uint64(mark); acknowledged > reached {
		return fmt.Errorf("%w: a log is damaged or missing: the engine's files end at write %d of %d", backend.ErrCorrupt, reached, acknowledged)
	}
	return nil
}
