// Package faults lets tests fail, hold or crash the operations under a store.
package faults

import (
	"bytes"
	"context"
	"errors"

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
// not 0 it lowers the size of a commit, so that small tests split theirs.
func Wrap(inner backend.Driver, maxOps int, hook Hook) backend.Driver {
	return &driver{inner, maxOps, hook}
}

type driver struct {
	inner  backend.Driver
	maxOps int
	hook   Hook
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
	return &hooked{b, d, location}, nil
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

func (h *hooked) GetMany(ctx context.Context, keys [][]byte, visit func(int, []byte)) error {
	return h.driver.hook(Call{Name: "getmany", Location: h.location}, func() error {
		for i, key := range keys {
			if value, err := h.Backend.Get(ctx, key); err == nil {
				visit(i, value)
			} else if !errors.Is(err, backend.ErrNotFound) {
				return err
			}
		}
		return nil
	})
}

func (h *hooked) Scan(ctx context.Context, r backend.Range, visit func(key, value []byte) bool) error {
	return h.driver.hook(Call{Name: "scan", Location: h.location}, func() error { return h.Backend.Scan(ctx, r, visit) })
}

func (h *hooked) Apply(ctx context.Context, ops []backend.Op) error {
	if err := h.Limits().Check(ops); err != nil {
		return err
	}
	return h.driver.hook(Call{"apply", h.location, ops}, func() error { return h.Backend.Apply(ctx, ops) })
}

// ApplyRanges shows the hook a delete for each key in the ranges.
func (h *hooked) ApplyRanges(ctx context.Context, ranges []backend.Range, ops []backend.Op) error {
	var deletes []backend.Op
	for _, r := range ranges {
		if err := h.Backend.Scan(ctx, r, func(key, _ []byte) bool {
			deletes = append(deletes, backend.Op{Key: bytes.Clone(key)})
			return true
		}); err != nil {
			return err
		}
	}
	ops = append(deletes, ops...)
	return h.driver.hook(Call{"apply", h.location, ops}, func() error { return h.Backend.Apply(ctx, ops) })
}

func (h *hooked) Limits() backend.Limits {
	limits := h.Backend.Limits()
	if h.driver.maxOps != 0 {
		limits.Ops = h.driver.maxOps
	}
	return limits
}
