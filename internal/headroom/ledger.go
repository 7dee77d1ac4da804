package headroom

import (
	"sync"

	"github.com/ringshard/ringshard/internal/platform/disk"
)

// spaceAt asks the system about a disk. Tests put disks of their own here.
var spaceAt = disk.SpaceAt

// ledgers has a *ledger for each device. They belong to the process, since its stores share their disks.
var ledgers sync.Map

// A ledger has the room on one disk that is booked or lent. It is safe for concurrent use.
type ledger struct {
	device uint64

	mu     sync.Mutex
	booked int64
	loans  map[*Loan]bool
}

func ledgerOf(device uint64) *ledger {
	l, found := ledgers.Load(device)
	if !found {
		l, _ = ledgers.LoadOrStore(device, &ledger{device: device, loans: map[*Loan]bool{}})
	}
	return l.(*ledger)
}

// book books n bytes if that leaves kept bytes free. It also returns what the disk has free, and what others have booked.
func (l *ledger) book(path string, n, kept int64) (done bool, free, booked int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	// The disk is asked under the lock, or another taker could write and release its room unseen.
	space, err := spaceAt(path)
	if err == nil && space.Free-l.booked-kept < n {
		return false, space.Free, l.booked
	}
	l.booked += n
	return true, space.Free, l.booked - n
}

func (l *ledger) release(n int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.booked -= n
}

// totals returns how many bytes are booked, and how many the loans hold.
func (l *ledger) totals() (booked, lent int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for loan := range l.loans {
		lent += loan.size.Load()
	}
	return l.booked, lent
}
