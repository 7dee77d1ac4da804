package rebuild

import (
	"context"
	"errors"

	"github.com/ringshard/ringshard/internal/headroom"
	"github.com/ringshard/ringshard/internal/staging"
)

var errGaveRoomBack = errors.New("the unfinished bucket is removed, since the store's writes need its room")

func occupants(all []*staging.Successor) (buckets []headroom.Bucket) {
	for _, next := range all {
		buckets = append(buckets, next.Occupant)
	}
	return buckets
}

// giveRoomBack abandons the unfinished successors on each disk that is down to its floor, if the
// store writes to that disk. Their progress is worth less than those writes. The error says what it has done.
func (j *job) giveRoomBack(ctx context.Context, all []*staging.Successor) error {
	inUse := map[string]bool{headroom.DiskOf(j.Set.Config().Places.Home()).Name: true}
	for _, b := range j.Set.View().Buckets {
		if b.Missing() == nil {
			inUse[headroom.DiskOf(b.Location).Name] = true
		}
	}
	var crowding []*staging.Successor
	for _, next := range all {
		_, handedOver := j.meter.final[next]
		at := next.Occupant.Location
		if !handedOver && inUse[headroom.DiskOf(at).Name] && headroom.Available(ctx, at, 1, headroom.Optional) == 0 {
			crowding = append(crowding, next)
		}
	}
	if len(crowding) == 0 {
		return nil
	}
	if err := j.abandon(ctx, crowding...); err != nil {
		return err
	}
	return errGaveRoomBack
}
