package changelog

import (
	"context"

	"github.com/ringshard/ringshard/internal/headroom"
)

// A Room grants the spool room on its disk. Both calls may come under the buckets' write lock.
type Room interface {
	// Spare returns how much could be taken now.
	Spare() int64
	// Take books n bytes until release is called.
	Take(n int64) (release func(), err error)
}

// RoomAt is the room on the disk of a folder that a store can do without, which is well above its floor.
type RoomAt string

// Spare counts no further than the spool could use.
func (r RoomAt) Spare() int64 {
	return headroom.Available(context.Background(), string(r), 2*spoolCap, headroom.Optional)
}

// Take implements [Room].
func (r RoomAt) Take(n int64) (release func(), err error) {
	return headroom.Take(context.Background(), string(r), n, headroom.Optional)
}
