package embedded

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math"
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
// missing or torn, but is never ahead. A second mark can say the same of the engine's manifest.
type Watermark struct{ file *os.File }

// A mark is a number and its checksum.
const markSize, commitAt, manifestAt = 16, 0, 16

// OpenWatermark opens the folder's watermark for writing, and creates it if need be.
func OpenWatermark(folder *Folder) (Watermark, error) {
	file, err := os.OpenFile(folder.Path(watermarkName), os.O_WRONLY|os.O_CREATE, disk.FileMode)
	return Watermark{file}, disk.Classify(err)
}

// Raise notes a durable commit. If the write fails the mark lags, which is safe.
func (w Watermark) Raise(sequence uint64) { w.write(commitAt, sequence) }

// RaiseManifest notes how much of the manifest with a number is durable.
func (w Watermark) RaiseManifest(number uint64, length int64) {
	w.write(manifestAt, number<<32|uint64(min(length, math.MaxUint32)))
}

func (w Watermark) write(at int64, n uint64) {
	mark := binary.BigEndian.AppendUint64(nil, n)
	_, _ = w.file.WriteAt(binary.BigEndian.AppendUint64(mark, xxhash.Sum64(mark)), at)
}

// readMark returns 0 for a mark that is missing or torn.
func readMark(folder *Folder, at int) (uint64, error) {
	marks, err := os.ReadFile(folder.Path(watermarkName))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return 0, err
	}
	if len(marks) < at+markSize || xxhash.Sum64(marks[at:][:8]) != binary.BigEndian.Uint64(marks[at+8:]) {
		return 0, nil
	}
	return binary.BigEndian.Uint64(marks[at:]), nil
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
	acknowledged, err := readMark(folder, commitAt)
	if acknowledged > reached {
		return fmt.Errorf("%w: a log is damaged or missing: the engine's files end at write %d of %d", backend.ErrCorrupt, reached, acknowledged)
	}
	return err
}

// CheckManifestMark returns an error that wraps backend.ErrCorrupt if more of the
// manifest with a number was durable than the length that is sound now.
func CheckManifestMark(folder *Folder, number uint64, sound int64) error {
	mark, err := readMark(folder, manifestAt)
	if durable := int64(uint32(mark)); uint32(mark>>32) == uint32(number) && durable > sound {
		return fmt.Errorf("%w: the engine's manifest is damaged or cut short after byte %d of %d", backend.ErrCorrupt, sound, durable)
	}
	return err
}
