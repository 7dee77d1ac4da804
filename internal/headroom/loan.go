package headroom

import (
	"context"
	"io"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ringshard/ringshard/internal/platform/disk"
)

// A Loan is room that its holder gives back when the disk is short of it.
type Loan struct {
	ledger   *ledger // nil if the disk is not known
	size     atomic.Int64
	giveBack func()
	// painful is set if a user loses something with the room.
	painful bool
}

// Lend notes that a file on the disk of a path is less important than a store's writes. If one would
// be refused, and the file's room would let it in, giveBack is called with no lock of that store held
// but its guard's. It must free the room before it returns.
func Lend(path string, giveBack func()) *Loan { return lend(path, giveBack, true) }

func lend(path string, giveBack func(), painful bool) *Loan {
	loan := &Loan{giveBack: giveBack, painful: painful}
	if space, err := spaceAt(path); err == nil {
		loan.ledger = ledgerOf(space.Device)
		loan.ledger.mu.Lock()
		defer loan.ledger.mu.Unlock()
		loan.ledger.loans[loan] = true
	}
	return loan
}

// Resize notes how many bytes the loan holds.
func (l *Loan) Resize(size int64) { l.size.Store(size) }

// End notes that the room is free again.
func (l *Loan) End() {
	if l.ledger != nil {
		l.ledger.mu.Lock()
		defer l.ledger.mu.Unlock()
		delete(l.ledger.loans, l)
	}
}

// recall has loans give back so many bytes, the painless ones first, and reports whether they
// have. If they do not hold that much, it leaves them alone.
func (l *ledger) recall(lacking int64) bool {
	var painless, painful, chosen []*Loan
	l.mu.Lock()
	for loan := range l.loans {
		if loan.painful {
			painful = append(painful, loan)
		} else {
			painless = append(painless, loan)
		}
	}
	l.mu.Unlock()
	for _, loan := range slices.Concat(painless, painful) {
		if size := loan.size.Load(); lacking > 0 && size > 0 {
			chosen, lacking = append(chosen, loan), lacking-size
		}
	}
	if lacking > 0 {
		return false
	}
	for _, loan := range chosen {
		loan.Resize(0)
		loan.giveBack()
	}
	return len(chosen) > 0
}

// recallPainless has every loan give its room back that costs no user anything, and reports whether there was one.
func (l *ledger) recallPainless() (recalled bool) {
	l.mu.Lock()
	loans := slices.Collect(maps.Keys(l.loans))
	l.mu.Unlock()
	for _, loan := range loans {
		if !loan.painful && loan.size.Swap(0) > 0 {
			loan.giveBack()
			recalled = true
		}
	}
	return recalled
}

// allocate makes a nameless file of some size. Tests put disks of their own here.
var allocate = disk.Allocate

// A Ballast holds real room on the disks that a move writes to. If another program fills one, dropping
// the ballast lets an abort take the records off it. Its files have no names, so the end of the
// process drops it too. The zero value is empty, and it is safe for concurrent use.
type Ballast struct {
	mu     sync.Mutex
	held   map[*ledger]weight
	closed bool
}

type weight struct {
	file io.Closer
	loan *Loan
}

// Hold sets aside, in a folder, what the engines on its disk need for deletes, and extra bytes more.
// It holds less, or nothing, if that would not leave the room that the move still needs.
// What it holds there already stays, unless the move needs that room and can finish with it.
func (b *Ballast) Hold(ctx context.Context, folder string, extra, needed int64) {
	v := measure(ctx, folder, thorough, nil)
	if v == nil {
		return
	}
	size := min(v.reserve+v.lastOfFloor()+extra, v.free-v.kept(Data)-needed)
	b.mu.Lock()
	defer b.mu.Unlock()
	if w, held := b.held[v.ledger]; held {
		if lacking := needed + v.kept(Moving) - v.free; lacking > 0 && lacking <= w.loan.size.Load() {
			b.drop(v.ledger)
		}
		return
	}
	if b.closed || size <= 0 {
		return
	}
	if done, _, _ := v.ledger.book(folder, size, v.kept(Data)); !done {
		return
	}
	defer v.ledger.release(size)
	file, err := allocate(folder, size)
	if err != nil {
		return // the move works without it
	}
	loan := lend(folder, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.drop(v.ledger)
	}, false)
	loan.Resize(size)
	if b.held == nil {
		b.held = map[*ledger]weight{}
	}
	b.held[v.ledger] = weight{file, loan}
}

func (b *Ballast) drop(on *ledger) {
	if w, held := b.held[on]; held {
		_ = w.file.Close() // nothing was written
		w.loan.End()
		delete(b.held, on)
	}
}

// Drop gives all the room back.
func (b *Ballast) Drop() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for on := range b.held {
		b.drop(on)
	}
}

// Close is Drop for good.
func (b *Ballast) Close() {
	b.mu.Lock()
	b.closed = true
	b.mu.Unlock()
	b.Drop()
}
