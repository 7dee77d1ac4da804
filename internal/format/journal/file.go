package journal

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/internal/platform/disk"
)

// Names are the two files, which the epochs use in turn. They are overwritten in
// place, so a sync has no file system metadata to commit.
var Names = [2]string{"journal-0", "journal-1"}

const (
	minFile   = 4 << 10
	maxGrowth = 2 << 20
)

type files struct {
	store  [16]byte
	files  [2]disk.File
	sizes  [2]int64
	at     position
	buf    []byte
	broken error
	// unsynced counts the frames before at that are not known to be durable.
	unsynced uint32
	// doubtful is set while a frame whose write failed may lie at the journal's end.
	doubtful bool
}

var _ Lazy = (*files)(nil)

// A position is where the next frame goes.
type position struct {
	epoch, index uint64
	offset       int64
}

// after returns the position that follows a frame at p.
func (p position) after(payload []byte) position {
	return position{p.epoch, p.index + 1, p.offset + headerSize + int64(len(payload))}
}

// CreateFiles makes an empty journal that starts at epoch.
func CreateFiles(folder disk.Folder, store [16]byte, epoch uint64) (err error) {
	j := &files{store: store}
	defer func() { err = errors.Join(err, j.Close(false)) }()
	for i, name := range Names {
		if j.files[i], err = folder.Open(name, os.O_RDWR|os.O_CREATE|os.O_TRUNC); err != nil {
			return err
		}
		if err := j.reserve(i, minFile); err != nil {
			return err
		}
	}
	if err := j.begin(epoch); err != nil {
		return err
	}
	return folder.Sync()
}

func (j *files) Append(_ context.Context, payload []byte) error {
	if err := j.commit(j.at, payload); err != nil {
		return err
	}
	j.seal()
	return nil
}

func (j *files) AppendUnsynced(payload []byte) error {
	if j.doubtful {
		// Or a power cut could keep the frame that failed, and those that follow the one in its place.
		return j.Append(context.Background(), payload)
	}
	if err := j.write(j.at, j.unsynced, payload); err != nil {
		return err
	}
	j.at = j.at.after(payload)
	j.unsynced++
	return nil
}

func (j *files) Sync() error {
	if j.unsynced == 0 {
		return nil
	}
	if j.broken != nil {
		return j.broken
	}
	if err := j.sync(j.at.epoch); err != nil {
		return err
	}
	j.seal()
	return nil
}

// seal is only evidence, so its failure is not an error.
func (j *files) seal() {
	j.buf = header{epoch: j.at.epoch, index: j.at.index}.append(j.buf[:0], j.store, j.at.offset)
	_, _ = j.files[j.at.epoch%2].WriteAt(j.buf, j.at.offset)
}

func (j *files) Rotate(context.Context) error {
	if err := j.Sync(); err != nil {
		return err
	}
	return j.begin(j.at.epoch + 1)
}

// Overwritten reports whether something has cut short, or written over, the files of an open
// journal. It reads one header, so it is no substitute for [Check].
func Overwritten(live Journal) (bool, error) {
	j, ok := live.(*files)
	if !ok || j.broken != nil {
		return false, nil
	}
	if short, err := j.cutShort(); short || err != nil {
		return short, err
	}
	h, ok, err := j.headerAt(j.at.epoch, 0)
	return err == nil && (!ok || h.epoch != j.at.epoch), err
}

// cutShort reports whether a file is shorter than the journal has made it.
func (j *files) cutShort() (bool, error) {
	for i, f := range j.files {
		if size, err := f.Size(); err != nil || size < j.sizes[i] {
			return err == nil, err
		}
	}
	return false, nil
}

func (j *files) begin(epoch uint64) error {
	return j.commit(position{epoch: epoch}, binary.BigEndian.AppendUint64(nil, j.at.index))
}

// commit makes a frame durable at a position, with all before it, and moves on past it.
func (j *files) commit(at position, payload []byte) error {
	if err := j.write(at, j.unsynced, payload); err != nil {
		return err
	}
	if err := j.sync(at.epoch); err != nil {
		return err
	}
	j.at, j.doubtful = at.after(payload), false
	return nil
}

// write puts a frame at a position. If that fails, the next frame takes the same place.
func (j *files) write(at position, unsynced uint32, payload []byte) error {
	if j.broken != nil {
		return j.broken
	}
	which := int(at.epoch % 2)
	if err := j.reserve(which, at.after(payload).offset+headerSize); err != nil {
		return err
	}
	h := header{epoch: at.epoch, index: at.index, unsynced: unsynced, length: uint32(len(payload)), sum: xxhash.Sum64(payload)}
	j.buf = h.append(j.buf[:0], j.store, at.offset)
	var err error
	if len(payload) <= 256<<10 {
		j.buf = append(j.buf, payload...)
	} else {
		_, err = j.files[which].WriteAt(payload, at.offset+headerSize)
	}
	if err == nil {
		_, err = j.files[which].WriteAt(j.buf, at.offset)
	}
	if err != nil {
		j.doubtful = true
		return fmt.Errorf("write %s: %w", Names[which], disk.Classify(err))
	}
	return nil
}

// sync makes an epoch's file durable.
func (j *files) sync(epoch uint64) error {
	if err := j.files[epoch%2].Sync(); err != nil {
		return j.giveUp(int(epoch%2), err)
	}
	j.unsynced = 0
	return nil
}

// giveUp follows a failed sync of frames. The kernel may have dropped their pages, so nothing more is trusted to it.
func (j *files) giveUp(which int, err error) error {
	j.broken = fmt.Errorf("%w: %s: %w", ErrBroken, Names[which], disk.Classify(err))
	return j.broken
}

var zeros [256 << 10]byte

// reserve grows a file with durable zeros. So a full disk shows before a frame is
// written, and a file that ends inside or right after a frame has been cut short.
func (j *files) reserve(which int, need int64) error {
	size := j.sizes[which]
	if need <= size {
		return nil
	}
	target := (need + min(size, maxGrowth) + minFile - 1) / minFile * minFile
	var err error
	for ; size < target && err == nil; size += int64(len(zeros)) {
		_, err = j.files[which].WriteAt(zeros[:min(target-size, int64(len(zeros)))], size)
	}
	if err == nil {
		if err = j.files[which].Sync(); err != nil && j.unsynced > 0 {
			return j.giveUp(which, err)
		}
	}
	if err != nil {
		return fmt.Errorf("grow %s: %w", Names[which], disk.Classify(err))
	}
	j.sizes[which] = target
	return nil
}

func (*files) Trim(context.Context) error { return nil }

func (j *files) Close(idle bool) (err error) {
	if idle && j.broken == nil && j.at.index == 1 {
		err = errors.Join(j.shrink(j.at.epoch+1, 0), j.shrink(j.at.epoch, j.at.offset))
	} else {
		err = j.Sync()
	}
	for _, f := range j.files {
		if f != nil {
			err = errors.Join(err, f.Close())
		}
	}
	return err
}

// shrink wipes an epoch's file from an offset on, so that no part of a frame is left.
func (j *files) shrink(epoch uint64, offset int64) error {
	f := j.files[epoch%2]
	if _, err := f.WriteAt(zeros[offset:minFile], offset); err != nil {
		return err
	}
	if err := f.Sync(); err != nil {
		return err
	}
	return f.Truncate(minFile)
}
