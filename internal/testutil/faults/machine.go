package faults

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/memory"
)

// ErrInjected is the error of every injected fault.
var ErrInjected = errors.New("injected fault")

// A Mode is a kind of fault.
type Mode string

// The modes.
const (
	Passing    Mode = "passing"     // one call fails
	Lasting    Mode = "lasting"     // all calls fail, until Heal
	TookEffect Mode = "took-effect" // one call happens, but reports an error
	Kill       Mode = "kill"        // the process dies during a call; nothing written is lost
	PowerLoss  Mode = "power-loss"  // the same, but what was not synced is dropped or torn
)

// Modes lists them all.
var Modes = []Mode{Passing, Lasting, TookEffect, Kill, PowerLoss}

// A Machine is a folder in memory and an engine, whose Nth call can be made to fail.
type Machine struct {
	mu     sync.Mutex // held during each call
	random *rand.Rand
	calls  int
	at     int
	mode   Mode
	down   bool
	// engineCalls holds the numbers of the calls to the engine, by name.
	engineCalls map[string][]int

	engine backend.Driver
	traits backend.Traits // none for the memory engine, which stands for one on a disk
	// A commit that is cut off is visible, but not durable until the next one.
	// undo takes it back, by location.
	undo    map[string][]backend.Op
	handles map[string]backend.Backend
	folder  folder
}

// NewMachine returns a machine whose accidents follow from seed.
func NewMachine(seed uint64) *Machine {
	m := &Machine{random: rand.New(rand.NewPCG(seed, 0)), engine: memory.New(), undo: map[string][]backend.Op{}, handles: map[string]backend.Backend{}}
	m.engineCalls = map[string][]int{}
	m.folder = folder{machine: m, entries: map[string]*inode{}, synced: map[string]*inode{}}
	return m
}

// NewMachineOn is NewMachine with a real engine, which keeps its files in dir. A kill does
// not reach inside that engine: each of its calls happens whole or not at all.
func NewMachineOn(seed uint64, engine backend.Driver, dir string) *Machine {
	m := NewMachine(seed)
	m.engine, m.traits = inFolder{engine, dir}, traitsOf(engine)
	return m
}

// inFolder keeps a driver's backends in one folder, whatever their locations say.
type inFolder struct {
	engine backend.Driver
	dir    string
}

func (f inFolder) path(location string) string { return filepath.Join(f.dir, filepath.Base(location)) }

func (f inFolder) Create(ctx context.Context, location string, c backend.Config) (backend.Backend, error) {
	return f.engine.Create(ctx, f.path(location), c)
}

func (f inFolder) Open(ctx context.Context, location string, c backend.Config) (backend.Backend, error) {
	return f.engine.Open(ctx, f.path(location), c)
}

func (f inFolder) Remove(ctx context.Context, location string) error {
	return f.engine.Remove(ctx, f.path(location))
}

// EngineCalls returns the numbers of the calls to the engine so far, by name.
func (m *Machine) EngineCalls() map[string][]int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return maps.Clone(m.engineCalls)
}

// Fail makes the nth call from now fail.
func (m *Machine) Fail(n int, mode Mode) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.at, m.mode = m.calls+n, mode
}

// Calls returns how many calls there have been.
func (m *Machine) Calls() int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.calls
}

// Down reports whether all calls are failing.
func (m *Machine) Down() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.down
}

// Heal lets calls work again, and cancels any fault to come.
func (m *Machine) Heal() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.down, m.at = false, 0
}

// CutPower drops or tears what is not durable. All backends must be closed.
func (m *Machine) CutPower() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.folder.cutPower()
	for location, ops := range m.undo {
		if m.random.IntN(2) == 0 {
			b, err := m.engine.Open(context.Background(), location, backend.Config{})
			if err != nil {
				return err
			}
			slices.Reverse(ops)
			if err := errors.Join(b.Apply(context.Background(), ops), b.Close()); err != nil {
				return err
			}
		}
	}
	clear(m.undo)
	return nil
}

// call runs do unless a fault stops it. Cut tells do that its caller will see an error.
func (m *Machine) call(do func(cut bool) error) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.callLocked(do)
}

func (m *Machine) callLocked(do func(cut bool) error) error {
	if m.down {
		return ErrInjected
	}
	if m.calls++; m.calls != m.at {
		return do(false)
	}
	m.down = m.mode != Passing && m.mode != TookEffect
	if m.mode == TookEffect || ((m.mode == Kill || m.mode == PowerLoss) && m.random.IntN(2) == 0) {
		_ = do(true) // hidden by the injected error
	}
	return ErrInjected
}

// Driver returns the machine's engine, with commits of at most maxOps.
func (m *Machine) Driver(maxOps int) backend.Driver {
	return Wrap(tracker{m.engine, m}, maxOps, func(call Call, do func() error) error {
		if call.Name != "cursor" && call.Name != "next" {
			m.mu.Lock()
		} else if !m.mu.TryLock() { // the call under way may be a commit that waits for the open cursors
			return do()
		}
		defer m.mu.Unlock()
		return m.callLocked(func(cut bool) error {
			m.engineCalls[call.Name] = append(m.engineCalls[call.Name], m.calls)
			if call.Name == "apply" && cut {
				for _, op := range call.Ops {
					old, _ := m.handles[call.Location].Get(context.Background(), op.Key) // nil if absent
					m.undo[call.Location] = append(m.undo[call.Location], backend.Op{Key: slices.Clone(op.Key), Value: old})
				}
			} else if call.Name == "apply" || call.Name == "remove" {
				delete(m.undo, call.Location)
			}
			return do()
		})
	})
}

// A tracker remembers each location's latest handle. It runs under the machine's lock.
type tracker struct {
	backend.Driver
	machine *Machine
}

func (t tracker) Traits() backend.Traits { return t.machine.traits }

func (t tracker) Create(ctx context.Context, location string, c backend.Config) (b backend.Backend, err error) {
	if b, err = t.Driver.Create(ctx, location, c); err == nil {
		t.machine.handles[location] = b
	}
	return b, err
}

func (t tracker) Open(ctx context.Context, location string, c backend.Config) (b backend.Backend, err error) {
	if b, err = t.Driver.Open(ctx, location, c); err == nil {
		t.machine.handles[location] = b
	}
	return b, err
}
