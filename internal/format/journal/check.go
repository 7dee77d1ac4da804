package journal

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ringshard/ringshard/backend"
)

// An Opener opens a home's journal anew.
type Opener func(context.Context, Replay) (Journal, error)

// stored is what Check and Recycle need beyond a Journal's methods.
type stored interface {
	// end returns where the next frame goes.
	end() position
	// frames reads the whole frames of an epoch, and perhaps of later ones.
	frames(ctx context.Context, epoch uint64) ([]frame, error)
	recycle() error
}

// Check replays what a crash would leave of an open journal, as r says. The error wraps
// [backend.ErrCorrupt] unless that has every frame that was appended. A replay alone cannot
// tell, since it takes a lost end for a torn write. Nothing may be appended meanwhile.
func Check(ctx context.Context, live Journal, open Opener, r Replay) (err error) {
	r.ReadOnly = true
	again, err := open(ctx, r)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, again.Close(false)) }()
	end := live.(stored).end()
	frames, err := again.(stored).frames(ctx, end.epoch)
	if err == nil && !slices.ContainsFunc(frames, func(f frame) bool { return f.at.epoch == end.epoch && f.at.index+1 == end.index }) {
		return fmt.Errorf("%w: the journal has lost its end, frame %d of epoch %d", backend.ErrCorrupt, end.index-1, end.epoch)
	}
	// Later epochs can write over the loss, but the journal still counts on room that the file lacks.
	if j, inFiles := live.(*files); inFiles && err == nil {
		var short bool
		if short, err = j.cutShort(); short {
			return fmt.Errorf("%w: a file of the journal was cut short while the store was open", backend.ErrCorrupt)
		}
	}
	return err
}

// Recycle makes the next epoch of a journal depend on nothing that is stored now.
// The epoch before the current one must be dead.
func Recycle(j Journal) error { return j.(stored).recycle() }

func (j *files) end() position { return j.at }

func (j *files) frames(_ context.Context, epoch uint64) ([]frame, error) {
	return j.read(Replay{}, epoch)
}

// recycle wipes the start of the dead file, and forgets its size, which may have changed.
func (j *files) recycle() error {
	if j.broken != nil {
		return j.broken
	}
	dead := int((j.at.epoch + 1) % 2)
	j.sizes[dead] = 0
	return j.reserve(dead, minFile)
}

func (j *rows) end() position { return j.at }

func (j *rows) frames(ctx context.Context, epoch uint64) ([]frame, error) {
	return j.read(ctx, Replay{Epoch: epoch})
}

// recycle has the next write erase whatever lies beyond the journal's end.
func (j *rows) recycle() error {
	j.dirty = true
	return nil
}
