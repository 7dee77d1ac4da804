package journal

import (
	"bytes"
	"cmp"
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

// noEpoch stands for the first epoch of a journal that has lost all trace of it.
const noEpoch = math.MaxUint64 - 1

// A frame is a payload and where it was found.
type frame struct {
	at       position
	payload  []byte
	unsynced uint32 // as in its header
}

func damage(which uint64, format string, args ...any) error {
	return fmt.Errorf("%w: %s %s", backend.ErrCorrupt, Names[which%2], fmt.Sprintf(format, args...))
}

// OpenFiles replays the journal in a folder. A torn tail is dropped; damage before it is an error.
func OpenFiles(folder disk.Folder, r Replay) (Journal, error) {
	j := &files{store: r.Store}
	if err := j.open(folder, r); err != nil {
		return nil, errors.Join(err, j.Close(false))
	}
	return j, nil
}

func (j *files) open(folder disk.Folder, r Replay) (err error) {
	flag := os.O_RDWR
	if r.ReadOnly {
		flag = os.O_RDONLY
	}
	for i, name := range Names {
		if j.files[i], err = folder.Open(name, flag); errors.Is(err, fs.ErrNotExist) {
			err = r.report(damage(uint64(i), "is missing"))
		} else if err == nil {
			if j.sizes[i], err = j.files[i].Size(); err == nil && j.sizes[i] < minFile {
				err = r.report(damage(uint64(i), "is cut short"))
			}
		}
		if err != nil {
			return err
		}
	}
	if r.Epoch, err = j.firstEpoch(r); err != nil {
		return err
	}
	frames, err := j.live(r)
	if err != nil {
		return err
	}
	for _, f := range frames {
		if f.at.index == 0 {
			if f.payload = nil; !r.Frozen || f.at.epoch == r.Epoch {
				continue
			}
		}
		if err := r.report(r.Frame(f.at.epoch, f.payload)); err != nil {
			return fmt.Errorf("%s, frame %d: %w", Names[f.at.epoch%2], f.at.index, err)
		}
	}
	if r.ReadOnly {
		if len(frames) > 0 {
			j.at = frames[len(frames)-1].at
			j.at.index++ // for Check; the offset is not used
		}
		return nil
	}
	return j.resume(frames, r.Epoch)
}

// firstEpoch checks r.Epoch against the files or, if it is 0, takes the oldest in them that can be live.
func (j *files) firstEpoch(r Replay) (uint64, error) {
	var oldest, newest uint64
	for which := range uint64(2) {
		h, ok, err := j.headerAt(which, 0)
		if err == nil && ok && r.Epoch != 0 && h.epoch > r.Epoch+1 {
			err = r.report(damage(which, "is newer than the manifest, which must be an older copy"))
			r.Epoch = 0
		}
		if err != nil {
			return 0, err
		}
		if ok {
			oldest, newest = min(cmp.Or(oldest, h.epoch), h.epoch), max(newest, h.epoch)
		}
	}
	switch {
	case r.Epoch != 0:
		return r.Epoch, nil
	case newest == 0:
		return noEpoch, r.report(fmt.Errorf("%w: neither file of the journal has a start", backend.ErrCorrupt))
	case oldest+1 < newest: // to replay it would undo later writes
		return newest, r.report(damage(oldest, "is an older copy"))
	case oldest < newest:
		return oldest, nil
	}
	// The other file is empty, or has lost its start.
	next, _, err := j.search(position{epoch: newest - 1})
	if next.index > 0 {
		newest--
	}
	return newest, err
}

// live returns the frames of the two live epochs.
func (j *files) live(r Replay) ([]frame, error) {
	older, err := j.read(r, r.Epoch)
	if err != nil {
		return nil, err
	}
	if len(older) == 0 && r.Epoch != noEpoch {
		if err := r.report(damage(r.Epoch, "lacks epoch %d: it is damaged, an older copy or another store's", r.Epoch)); err != nil {
			return nil, err
		}
	}
	newer, err := j.read(r, r.Epoch+1)
	if err == nil && len(newer) == 0 && r.Frozen {
		err = r.report(damage(r.Epoch+1, "lacks epoch %d: it is damaged or an older copy", r.Epoch+1))
	}
	if err != nil || len(newer) == 0 {
		return older, err
	}
	if len(older) == 0 || newer[0].at.index != 0 || len(newer[0].payload) != 8 {
		return append(older, newer...), r.report(damage(r.Epoch+1, "does not follow on from the other file"))
	}
	count := binary.BigEndian.Uint64(newer[0].payload)
	if found := older[len(older)-1].at.index + 1; found < count {
		return append(older, newer...), r.report(damage(r.Epoch, "has %d of its %d frames", found, count))
	}
	if len(newer) == 1 && !r.Frozen { // the rotation may have failed, and the older epoch gone on
		return older, nil
	}
	for len(older) > 0 && older[len(older)-1].at.index >= count { // an append that failed
		older = older[:len(older)-1]
	}
	return append(older, newer...), nil
}

// read returns the frames of one epoch.
func (j *files) read(r Replay, epoch uint64) ([]frame, error) {
	var frames []frame
	for at := (position{epoch: epoch}); ; {
		h, ok, err := j.headerAt(epoch, at.offset)
		if err != nil {
			return nil, err
		}
		if ok = ok && h.epoch == epoch && h.index == at.index; ok && h.length == 0 {
			return frames, nil
		}
		if end := at.offset + headerSize + int64(h.length); ok {
			if end+headerSize > j.sizes[epoch%2] {
				return frames, r.report(damage(epoch, "is cut short in frame %d", at.index))
			}
			payload := make([]byte, h.length)
			if _, err := j.files[epoch%2].ReadAt(payload, at.offset+headerSize); err != nil {
				return nil, err
			}
			if xxhash.Sum64(payload) == h.sum {
				frames, at = append(frames, frame{at, payload, h.unsynced}), at.after(payload)
				continue
			}
		}
		// A power cut may keep any part of what was not synced. Only the loss of a synced frame is damage.
		later, durable, err := j.search(at)
		if err != nil || !durable {
			return frames, err
		}
		if err := r.report(damage(epoch, "fails its checksum in frame %d, at byte %d", at.index, at.offset)); err != nil {
			return nil, err
		}
		at = later
	}
}

func (j *files) headerAt(epoch uint64, offset int64) (header, bool, error) {
	if offset+headerSize > j.sizes[epoch%2] {
		return header{}, false, nil
	}
	var p [headerSize]byte
	_, err := j.files[epoch%2].ReadAt(p[:], offset)
	h, ok := parseHeader(p[:], j.store, offset)
	return h, ok, err
}

// search returns the position of the first header of the same epoch that comes after from. It
// reports whether some header shows that the frame at from was once durable.
func (j *files) search(from position) (next position, durable bool, err error) {
	const stride = 1 << 20
	size := j.sizes[from.epoch%2]
	mark := binary.BigEndian.AppendUint64([]byte(magic), from.epoch)
	buf := make([]byte, min(stride+headerSize, size))
	for base := from.offset; base < size; base += stride {
		block := buf[:min(int64(len(buf)), size-base)]
		if _, err := j.files[from.epoch%2].ReadAt(block, base); err != nil {
			return position{}, false, err
		}
		for i := 0; ; i++ {
			n := bytes.Index(block[i:], mark)
			if n < 0 {
				break
			}
			i += n
			h, ok := parseHeader(block[i:], j.store, base+int64(i))
			if !ok || h.index <= from.index {
				continue
			}
			if next.index == 0 {
				next = position{h.epoch, h.index, base + int64(i)}
			}
			if h.vouchesFor(from.index) {
				return next, true, nil
			}
		}
	}
	return next, false, nil
}
