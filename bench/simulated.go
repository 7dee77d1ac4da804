package main

// Simulated disks keep their records in memory, and sleep for what a call would cost.

import (
	"context"
	"errors"
	"path/filepath"
	"sync"
	"time"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/backend/memory"
)

const (
	simulatedEngine = "simulated"

	commitCost = time.Millisecond
	writeCost  = 100 * time.Microsecond // of a record that is put or deleted
	readCost   = 10 * time.Microsecond  // of a record that is scanned or looked up
)

// A simulation is an engine to which each folder is a disk.
type simulation struct {
	backend.Driver
	mu    sync.Mutex
	disks map[string]*simulatedDisk
}

// newSimulation registers a simulation in place of any earlier one.
func newSimulation() *simulation {
	s := &simulation{Driver: memory.New(), disks: map[string]*simulatedDisk{}}
	backend.Register(simulatedEngine, s)
	return s
}

func (*simulation) Traits() backend.Traits { return backend.Traits{Medium: backend.InMemory} }

func (s *simulation) Create(ctx context.Context, location string, c backend.Config) (backend.Backend, error) {
	b, err := s.Driver.Create(ctx, location, c)
	return s.place(b, location), err
}

func (s *simulation) Open(ctx context.Context, location string, c backend.Config) (backend.Backend, error) {
	b, err := s.Driver.Open(ctx, location, c)
	return s.place(b, location), err
}

func (s *simulation) place(b backend.Backend, location string) backend.Backend {
	if b == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	folder := filepath.Dir(location)
	if s.disks[folder] == nil {
		s.disks[folder] = &simulatedDisk{}
	}
	return simulatedBucket{b, s.disks[folder]}
}

// busiest returns the most that any disk has worked since the last call.
func (s *simulation) busiest() (most time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, d := range s.disks {
		d.mu.Lock()
		most, d.worked = max(most, d.worked), 0
		d.mu.Unlock()
	}
	return most
}

// A simulatedDisk does one thing at a time.
type simulatedDisk struct {
	mu     sync.Mutex
	free   time.Time // when it will have done all that it has been given
	worked time.Duration
}

// work waits for a call that began at some time. A sleep cannot be very short, so a short wait is left to a later call.
func (d *simulatedDisk) work(began time.Time, cost time.Duration) {
	d.mu.Lock()
	if d.free.Before(began) {
		d.free = began
	}
	d.free, d.worked = d.free.Add(cost), d.worked+cost
	wait := time.Until(d.free)
	d.mu.Unlock()
	if wait > commitCost/2 {
		time.Sleep(wait)
	}
}

type simulatedBucket struct {
	backend.Backend
	disk *simulatedDisk
}

func (b simulatedBucket) Get(ctx context.Context, key []byte) ([]byte, error) {
	defer b.disk.work(time.Now(), readCost)
	return b.Backend.Get(ctx, key)
}

func (b simulatedBucket) GetMany(ctx context.Context, keys [][]byte, visit func(i int, value []byte)) error {
	defer b.disk.work(time.Now(), readCost*time.Duration(len(keys)))
	for i, key := range keys {
		if value, err := b.Backend.Get(ctx, key); err == nil {
			visit(i, value)
		} else if !errors.Is(err, backend.ErrNotFound) {
			return err
		}
	}
	return nil
}

func (b simulatedBucket) Scan(ctx context.Context, r backend.Range, visit func(key, value []byte) bool) error {
	began, cost := time.Now(), time.Duration(0)
	err := b.Backend.Scan(ctx, r, func(key, value []byte) bool {
		cost += readCost
		return visit(key, value)
	})
	b.disk.work(began, cost)
	return err
}

func (b simulatedBucket) Apply(ctx context.Context, ops []backend.Op) error {
	defer b.disk.work(time.Now(), commitCost+writeCost*time.Duration(len(ops)))
	return b.Backend.Apply(ctx, ops)
}
