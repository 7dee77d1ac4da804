package journal

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"

	"github.com/cespare/xxhash/v2"

	"github.com/ringshard/ringshard/backend"
)

// A Table is a fenced backend on a server that holds a journal, under keys that
// start with "j". Other keys are its user's.
//
// A frame is split into parts that fit the server's limits:
//
//	"j" ‖ epoch ‖ index ‖ part  →  last (1 byte) ‖ bytes ‖ checksum
//
// It counts once its last part is there. The server's commits are atomic and
// ordered, so nothing is ever torn.
type Table struct {
	backend.Backend
	fence func(context.Context) error
	mu    sync.Mutex // one commit at a time
}

// NewTable fences b with term.
func NewTable(ctx context.Context, b backend.Backend, term uint64) (*Table, error) {
	fencer := backend.CapabilitiesOf(b).Fencer
	if fencer == nil {
		return nil, errors.New("the engine cannot fence a former owner, so it cannot hold a journal")
	}
	t := &Table{Backend: b, fence: func(ctx context.Context) error { return fencer.Fence(ctx, term) }}
	return t, t.fence(ctx)
}

// Commit applies one op.
func (t *Table) Commit(ctx context.Context, op backend.Op) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.Apply(ctx, []backend.Op{op})
}

var (
	journalStart = []byte("j")
	journalEnd   = []byte("k")
)

const partKeySize = 1 + 3*8

func partKey(epoch, index, part uint64) []byte {
	key := binary.BigEndian.AppendUint64([]byte("j"), epoch)
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(key, index), part)
}

// erase deletes a range, after making sure that no earlier commit can still land in it.
func (t *Table) erase(ctx context.Context, start, end []byte) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	deleter := backend.CapabilitiesOf(t.Backend).RangeDeleter
	if deleter == nil {
		return errors.New("the engine cannot delete a range, so it cannot hold a journal")
	}
	if err := t.fence(ctx); err != nil {
		return err
	}
	return deleter.ApplyRanges(ctx, []backend.Range{{Start: start, End: end}}, nil)
}

// ClearJournal removes the journal.
func (t *Table) ClearJournal(ctx context.Context) error {
	return t.erase(ctx, journalStart, journalEnd)
}

// CreateJournal makes an empty journal that starts at epoch.
func (t *Table) CreateJournal(ctx context.Context, store [16]byte, epoch uint64) error {
	if err := t.ClearJournal(ctx); err != nil {
		return err
	}
	return (&rows{table: t, store: store, at: position{epoch: epoch - 1}}).Rotate(ctx)
}

// rows is the Journal in a Table.
type rows struct {
	table *Table
	store [16]byte
	at    position
	dirty bool // there may be parts at or after at
	// trimmed is an epoch before which there is nothing left. A server that keeps deleted
	// rows for a snapshot would otherwise walk past all of them at each Trim.
	trimmed uint64
}

func (j *rows) checksum(key, body []byte) uint64 {
	return xxhash.Sum64(binary.BigEndian.AppendUint64(append(j.store[:len(j.store):len(j.store)], key...), xxhash.Sum64(body)))
}

func (j *rows) Append(ctx context.Context, payload []byte) error { return j.write(ctx, j.at, payload) }

func (j *rows) Rotate(ctx context.Context) error {
	return j.write(ctx, position{epoch: j.at.epoch + 1}, binary.BigEndian.AppendUint64(nil, j.at.index))
}

func (j *rows) write(ctx context.Context, at position, payload []byte) error {
	if j.dirty {
		if err := j.table.erase(ctx, partKey(j.at.epoch, j.at.index, 0), journalEnd); err != nil {
			return fmt.Errorf("journal: %w", err)
		}
	}
	j.dirty = true
	room := min(j.table.Limits().Value-9, 4<<20)
	for part := uint64(0); len(payload) > 0; part++ {
		n := min(room, len(payload))
		key, value := partKey(at.epoch, at.index, part), make([]byte, 1, 1+n+8)
		if value, payload = append(value, payload[:n]...), payload[n:]; len(payload) == 0 {
			value[0] = 1
		}
		value = binary.BigEndian.AppendUint64(value, j.checksum(key, value))
		if err := j.table.Commit(ctx, backend.Op{Key: key, Value: value}); err != nil {
			return fmt.Errorf("journal: %w", err)
		}
	}
	j.at, j.dirty = position{epoch: at.epoch, index: at.index + 1}, false
	return nil
}

func (j *rows) Trim(ctx context.Context) error {
	epoch := j.at.epoch
	if epoch == j.trimmed {
		return nil
	}
	err := j.table.erase(ctx, partKey(j.trimmed, 0, 0), partKey(epoch, 0, 0))
	if err == nil {
		j.trimmed = epoch
	}
	return err
}

func (*rows) Close(bool) error { return nil }

// OpenJournal replays the journal.
func (t *Table) OpenJournal(ctx context.Context, r Replay) (Journal, error) {
	j := &rows{table: t, store: r.Store, at: position{epoch: r.Epoch}, dirty: true}
	frames, err := j.read(ctx, r)
	if err != nil {
		return nil, err
	}
	for i, f := range frames {
		if i == 0 && r.Epoch == 0 { // unknown, so the oldest counts
			r.Epoch, j.at.epoch = f.at.epoch, f.at.epoch
		}
		follows := f.at == j.at
		if f.at.index == 0 && i > 0 {
			follows = f.at.epoch == r.Epoch+1 && len(f.payload) == 8 && binary.BigEndian.Uint64(f.payload) == j.at.index
		}
		if !follows {
			err := fmt.Errorf("%w: the journal lacks frame %d of epoch %d", backend.ErrCorrupt, j.at.index, j.at.epoch)
			if err := r.report(err); err != nil {
				return nil, err
			}
		}
		if f.at.index == 0 && i > 0 && i == len(frames)-1 {
			break // an epoch without writes is begun again
		}
		if j.at = (position{epoch: f.at.epoch, index: f.at.index + 1}); f.at.index > 0 {
			if err := r.report(r.Frame(f.at.epoch, f.payload)); err != nil {
				return nil, fmt.Errorf("journal, frame %d: %w", f.at.index, err)
			}
		}
	}
	if len(frames) == 0 {
		return j, r.report(fmt.Errorf("%w: the journal is missing", backend.ErrCorrupt))
	}
	return j, nil
}

// read returns the whole frames from r.Epoch on.
func (j *rows) read(ctx context.Context, r Replay) (frames []frame, failed error) {
	var open frame
	var parts uint64
	err := j.table.Scan(ctx, backend.Range{Start: partKey(r.Epoch, 0, 0), End: journalEnd}, func(key, value []byte) bool {
		n := len(value) - 8
		if len(key) != partKeySize || n < 1 || j.checksum(key, value[:n]) != binary.BigEndian.Uint64(value[n:]) {
			failed = r.report(fmt.Errorf("%w: the journal fails its checksum at key %x", backend.ErrCorrupt, key))
			return failed == nil
		}
		if at := (position{epoch: binary.BigEndian.Uint64(key[1:]), index: binary.BigEndian.Uint64(key[9:])}); at != open.at {
			open, parts = frame{at: at}, 0
		}
		if binary.BigEndian.Uint64(key[17:]) != parts {
			failed = r.report(fmt.Errorf("%w: the journal lacks a part of frame %d", backend.ErrCorrupt, open.at.index))
			return failed == nil
		}
		if open.payload, parts = append(open.payload, value[1:n]...), parts+1; value[0] == 1 {
			frames = append(frames, open)
		}
		return true
	})
	return frames, errors.Join(err, failed)
}
