// Package faults lets tests fail, hold or crash the operations under a store.
package faults

import (
	"context"
	"time"

	"github.com/ringshard/ringshard/backend"
)

// A Call is one operation on a backend or a folder.
type Call struct {
	Name, Location string
	Ops            []backend.Op // of an "apply"
}

// A Hook runs around each call, and decides whether do happens and what is returned.
type Hook func(call Call, do func() error) error

// Wrap returns a driver whose calls, but for Close, go through hook. If maxOps is
// not 0 it lowers the size of a commit, so that small tests split theirs. It keeps the
// engine's traits and capabilities. A server's own calls, such as for a lease, pass the hook by.
func Wrap(inner backend.Driver, maxOps int, hook Hook) backend.Driver {
	d := &driver{inner, maxOps, hook}
	s, isServer := inner.(backend.Server)
	if !isServer {
		return d
	}
	if lister, lists := inner.(backend.Lister); lists {
		return listingServer{server{d, s}, lister}
	}
	return server{d, s}
}

type server struct {
	*driver
	inner backend.Server
}

func (s server) Locate(place, name string) (string, error) { return s.inner.Locate(place, name) }

func (s server) Acquire(ctx context.Context, location string, ttl time.Duration) (backend.Lease, error) {
	return s.inner.Acquire(ctx, location, ttl)
}

type listingServer struct {
	server
	backend.Lister
}

type driver struct {
	inner  backend.Driver
	maxOps int
	hook   Hook
}

func (d *driver) Traits() backend.Traits { return traitsOf(d.inner) }

func traitsOf(d backend.Driver) backend.Traits {
	if describer, ok := d.(backend.Describer); ok {
		return describer.Traits()
	}
	return backend.Traits{}
}

type opener func(context.Context, string, backend.Config) (backend.Backend, error)

func (d *driver) open(ctx context.Context, name string, open opener, location string, c backend.Config) (backend.Backend, error) {
	var b backend.Backend
	err := d.hook(Call{Name: name, Location: location}, func() (err error) {
		b, err = open(ctx, location, c)
		return err
	})
	if err != nil {
		if b != nil {
			_ = b.Close() // the caller hears only of the injected error
		}
		return nil, err
	}
	return &hooked{b, backend.CapabilitiesOf(b), d, location}, nil
}

func (d *driver) Create(ctx context.Context, location string, c backend.Config) (backend.Backend, error) {
	return d.open(ctx, "create", d.inner.Create, location, c)
}

func (d *driver) Open(ctx context.Context, location string, c backend.Config) (backend.Backend, error) {
	return d.open(ctx, "open", d.inner.Open, location, c)
}

func (d *driver) Remove(ctx context.Context, location string) error {
	return d.hook(Call{Name: "remove", Location: location}, func() error { return d.inner.Remove(ctx, location) })
}

type hooked struct {
	backend.Backend
	inner    backend.Capabilities
	driver   *driver
	location string
}

func (h *hooked) Get(ctx context.Context, key []byte) (value []byte, err error) {
	err = h.driver.hook(Call{Name: "get", Location: h.location, Ops: []backend.Op{{Key: key}}}, func() (err error) {
		value, err = h.Backend.Get(ctx, key)
		return err
	})
	return value, err
}

func (h *hooked) Scan(ctx context.Context, r backend.Range, visit func(key, value []byte) bool) error {
	return h.call("scan", func() error { return h.Backend.Scan(ctx, r, visit) })
}

func (h *hooked) Apply(ctx context.Context, ops []backend.Op) error {
	if err := h.Limits().Check(ops); err != nil {
		return err
	}
	return h.driver.hook(Call{"apply", h.location, ops}, func() error { return h.Backend.Apply(ctx, ops) })
}

func (h *hooked) Limits() backend.Limits {
	limits := h.Backend.Limits()
	if h.driver.maxOps != 0 {
		limits.Ops = h.driver.maxOps
	}
	return limits
}
