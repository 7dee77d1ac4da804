package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/ringshard/ringshard/internal/platform/locator"
	"github.com/ringshard/ringshard/internal/testutil/servertest"
	"github.com/ringshard/ringshard/rebalance"
	"github.com/ringshard/ringshard/store"
)

// A rack is the disks or servers that the experiment disks runs on.
type rack struct {
	kind       string // what they are, in the plural
	engine     string // for those that are folders
	places     []string
	simulation *simulation // nil for real ones
	borrowed   bool        // some are the user's servers, on which nothing may stay
	cleanups   []func() error
}

// newRack returns the user's disks, or else a throwaway PostgreSQL if that is among the engines, or else simulated disks.
func (b *bench) newRack() (r *rack, err error) {
	r = &rack{}
	size := 2 * slices.Max(b.Counts) // a move goes onto as many more
	switch {
	case len(b.disks) > 0:
		err = r.addGiven(b.disks, b.Engines[0])
	case b.postgres != nil:
		r.kind = fmt.Sprintf("locations on one PostgreSQL, %v away", b.Delay)
		for i := 0; i < size && err == nil; i++ {
			err = r.addProxy(b)
		}
	default:
		r.kind, r.engine, r.simulation = "simulated disks", simulatedEngine, newSimulation()
		for range size {
			r.places = append(r.places, b.newPath())
		}
	}
	if err != nil {
		return nil, errors.Join(err, r.close())
	}
	return r, nil
}

// addGiven makes a folder of its own in each one that is given.
func (r *rack) addGiven(places []string, engine string) error {
	if r.kind = "disks"; engine != "postgres" {
		r.engine = engine
	}
	for _, place := range places {
		if locator.IsURL(place) {
			r.kind, r.borrowed, r.places = "servers", true, append(r.places, place)
			continue
		}
		folder, err := os.MkdirTemp(place, "ringshard-bench-")
		if err != nil {
			return err
		}
		r.places, r.cleanups = append(r.places, folder), append(r.cleanups, func() error { return os.RemoveAll(folder) })
	}
	return nil
}

// addProxy adds a location with an address, and so a pool of connections, of its own.
func (r *rack) addProxy(b *bench) error {
	proxy, err := servertest.NewDelayProxy(b.postgres.Address, b.Delay)
	if err != nil {
		return err
	}
	url := b.postgres.URL(fmt.Sprint("sslmode=disable&store=lane", len(r.places)))
	r.places, r.cleanups = append(r.places, strings.Replace(url, b.postgres.Address, proxy.Address, 1)), append(r.cleanups, proxy.Close)
	return nil
}

// locations returns some of the places, for the store with its home at a path.
func (r *rack) locations(path string, from, to int) (locations []string) {
	for _, place := range r.places[from:to] {
		if !locator.IsURL(place) {
			place = filepath.Join(place, filepath.Base(path))
		}
		locations = append(locations, place)
	}
	return locations
}

// vacate takes a store's buckets off the user's servers, and into its home.
func (r *rack) vacate(ctx context.Context, s *store.Store, home string) error {
	if !r.borrowed {
		return nil
	}
	ctx = context.WithoutCancel(ctx)
	_, _ = s.Abort(ctx, nil) // only a failed run has a move to take back, and Relocate reports what is left of it
	_, err := s.Rebalance(ctx, rebalance.Move{Kind: rebalance.Relocate}, &rebalance.Options{Locations: []string{home}, Engine: "bolt"})
	return err
}

// clear removes what the closed store with its home at a path has left in the folders.
func (r *rack) clear(path string) (err error) {
	for _, location := range r.locations(path, 0, len(r.places)) {
		if !locator.IsURL(location) {
			err = errors.Join(err, os.RemoveAll(location))
		}
	}
	if r.simulation != nil {
		r.simulation = newSimulation()
	}
	return err
}

func (r *rack) close() (err error) {
	for _, cleanup := range r.cleanups {
		err = errors.Join(err, cleanup())
	}
	return err
}
