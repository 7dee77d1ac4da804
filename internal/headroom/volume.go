package headroom

import (
	"context"
	"math"

	"github.com/ringshard/ringshard/internal/platform/disk"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

const (
	// The floor is an eighth of the room that the stores can have on a disk, within these bounds.
	minFloor, maxFloor = 256 << 10, 256 << 20
	// thorough is so many wanted bytes that no disk is ample for them.
	thorough = 1 << 56
)

// A volume is one look at a file system.
type volume struct {
	ledger *ledger
	path   string
	free   int64 // and not booked
	// ample is set if the wanted bytes come nowhere near what is kept. The rest is then zero.
	ample bool

	reserve  int64 // what its engines need to find free
	floor    int64 // what is kept free on top of that
	promised int64 // what acknowledged writes will take, apart from those of the tenant that asks

	// These describe the tenant that asks.
	reusable map[int]int64 // the free room inside each bucket, by serial number
	journal  bool
	written  int64 // the size of the smaller file of the journal, which is overwritten in place
}

// measure looks at the disk of a path, on which some bytes are wanted. It returns nil for a server,
// and for a disk that cannot be measured. The tenant that asks may be nil.
func measure(ctx context.Context, path string, wanted int64, asking *Tenant) *volume {
	if locator.IsURL(path) {
		return nil
	}
	space, err := spaceAt(path)
	if err != nil {
		return nil
	}
	v := &volume{ledger: ledgerOf(space.Device), path: path, reusable: map[int]int64{}}
	booked, held := v.ledger.totals()
	v.free = space.Free - booked

	all := allTenants()
	if v.ample = (v.free-mostKept(all))/windowPart-maxCredit > wanted; v.ample {
		return v
	}

	var copies int64
	counted := map[string]bool{} // a bucket has two tenants while it is handed over
	for _, t := range all {
		c := t.on(space.Device)
		if t != asking && len(c.Buckets) > 0 {
			v.promised += bucketCost * c.Backlog
		}
		written := int64(math.MaxInt64)
		for _, file := range c.Journal {
			size, _ := disk.SizeOf(file) // what cannot be read counts as no room
			held, written = held+size, min(written, size)
		}
		if t == asking && len(c.Journal) > 0 {
			v.journal, v.written = true, written
		}
		for _, b := range c.Buckets {
			reusable, reserve := b.Open.Room(ctx)
			if t == asking {
				v.reusable[b.Serial] = reusable
			}
			if counted[b.Location] {
				continue
			}
			counted[b.Location] = true
			size, _ := disk.SizeOf(b.Location) // likewise
			held, v.reserve = held+size, max(v.reserve, reserve)
			// An engine that copies on write keeps the room that a commit has taken, so each bucket needs its own.
			if b.Engine.CopiedRecords > 0 && !c.Restoring {
				copies += max(reserve/2-reusable, 0)
			}
		}
	}
	v.reserve += copies
	// An engine that needs a reserve also takes room in the background, as it flushes and compacts.
	v.floor = min(max((space.Free-v.reserve+held)/8, v.reserve/4, minFloor), maxFloor)
	return v
}

// lastOfFloor returns the part of the floor that not even a move takes.
func (v *volume) lastOfFloor() int64 { return min(v.floor/2, 8<<20) }

// kept returns what a taker of some rank must leave free.
func (v *volume) kept(rank Rank) int64 {
	switch rank {
	case Optional:
		return v.reserve + v.promised + v.floor*3/2
	case Data:
		return v.reserve + v.promised + v.floor
	case Moving:
		return v.reserve + v.promised + v.lastOfFloor()
	default:
		return min(v.floor, minFloor/2)
	}
}
