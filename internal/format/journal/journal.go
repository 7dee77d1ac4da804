// Package journal is the log that makes writes durable before they reach the buckets.
//
// A journal is a series of epochs, each a series of frames. A checkpoint starts
// a new epoch, writes the one before it to the buckets, and then records in the
// manifest that replay starts at the new one. So at most two epochs are live.
package journal

import (
	"context"
	"errors"
)

// ErrBroken means that nothing more can be appended until the store is reopened.
var ErrBroken = errors.New("the journal could not be synced, so writes are refused; close and reopen the store")

// MaxFrame is the size of the largest payload.
const MaxFrame = 1 << 30

// A Journal takes one call at a time.
type Journal interface {
	// Append makes a payload durable as one frame. If it fails, a replay may
	// still find the frame, but only as the journal's last.
	Append(ctx context.Context, payload []byte) error
	// Rotate starts the next epoch. The epoch before the current one must be dead.
	Rotate(ctx context.Context) error
	// Trim may free the epochs before the current one, which must be dead.
	Trim(ctx context.Context) error
	// Close frees the journal. If idle, it is empty and may give its space back.
	Close(idle bool) error
}

// A Lazy journal can put a sync off. Its Append, Rotate and Close first make all earlier frames
// durable. One in a folder is lazy, and one on a server is not.
type Lazy interface {
	Journal
	// AppendUnsynced is Append for a frame that outlives the process, but not yet a power cut.
	// After one, a replay finds the frames up to some point at or after the last sync.
	// Only a store of format 3 may have such frames.
	AppendUnsynced(payload []byte) error
	// Sync makes all frames durable.
	Sync() error
}

// Replay says what to read when a journal is opened.
type Replay struct {
	Store    [16]byte
	Epoch    uint64 // the oldest live epoch; for a salvage, 0 if unknown
	ReadOnly bool
	// Frozen says that Epoch has ended, and that buckets may hold some of its writes.
	// Files must then have all of it, and go on in the next, of which Frame gets at
	// least an empty payload.
	Frozen bool
	// Frame receives the payloads in order, and may keep them. The journal
	// goes on in the epoch of the last, or in Epoch if there is none.
	Frame func(epoch uint64, payload []byte) error
	// Damage, if set, receives each loss, and the replay goes on past it.
	Damage func(error)
}

// report passes damage to r.Damage, or else returns it.
func (r Replay) report(err error) error {
	if err != nil && r.Damage != nil {
		r.Damage(err)
		return nil
	}
	return err
}
