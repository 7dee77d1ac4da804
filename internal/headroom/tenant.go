package headroom

import (
	"context"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ringshard/ringshard/backend"
	"github.com/ringshard/ringshard/internal/platform/locator"
)

// Contents is what a store has, at one moment.
type Contents struct {
	Journal []string // the paths of its files, if it is in a folder
	Buckets []Bucket
	Backlog int64 // the size of the writes that are not in the buckets yet
	// Restoring is set for a store that has nothing to delete, and is removed if it does not fit.
	Restoring bool
}

// bound returns the most room that the backlog and the copies of large values can take.
func (c Contents) bound() int64 {
	most := bucketCost * c.Backlog
	for _, b := range c.Buckets {
		if !b.onDisk() || b.Engine.MaxCopied == 0 {
			continue
		}
		if info, err := os.Stat(b.Location); err == nil && info.IsDir() {
			most += b.Engine.MaxCopied
		} else if err == nil {
			most += min(info.Size(), b.Engine.MaxCopied)
		}
	}
	return most
}

// A Bucket is one of a store's buckets.
type Bucket struct {
	Serial   int
	Location string
	Engine   backend.Traits
	Open     interface {
		backend.RoomReporter
		// Wrap names the bucket in an error.
		Wrap(error) error
	}
}

func (b Bucket) onDisk() bool {
	return !locator.IsURL(b.Location) && b.Engine.Medium != backend.InMemory
}

// A Tenant is a store, or some buckets that are being filled for one, as the disks see it.
type Tenant struct {
	contents func() Contents

	mu sync.Mutex
	// devices has the device of each path, as last seen. So a look at one disk does
	// not keep touching the others, which may hang.
	devices map[string]uint64
	// bound is that of its contents as last seen, or -1.
	bound atomic.Int64
}

var tenants struct {
	sync.Mutex
	all []*Tenant // replaced, never changed
}

// Join makes all takers leave room for a tenant, until it leaves. Contents may be called at any time,
// under any lock and even just after Leave, so it must not wait for other work.
func Join(contents func() Contents) *Tenant {
	t := &Tenant{contents: contents, devices: map[string]uint64{}}
	t.bound.Store(-1)
	tenants.Lock()
	defer tenants.Unlock()
	tenants.all = append(slices.Clip(tenants.all), t)
	return t
}

// Leave undoes [Join].
func (t *Tenant) Leave() {
	tenants.Lock()
	defer tenants.Unlock()
	tenants.all = slices.DeleteFunc(slices.Clone(tenants.all), func(other *Tenant) bool { return other == t })
}

func allTenants() []*Tenant {
	tenants.Lock()
	defer tenants.Unlock()
	return tenants.all
}

// mostKept returns more than any disk keeps for some tenants. It spares a large disk a closer look.
func mostKept(all []*Tenant) int64 {
	most := int64(backend.MaxReserve + 2*maxFloor)
	for _, t := range all {
		if t.bound.Load() < 0 {
			t.bound.Store(t.contents().bound())
		}
		most += t.bound.Load()
	}
	return most
}

// on returns the part of the tenant that lies on a device.
func (t *Tenant) on(device uint64) Contents {
	elsewhere := func(path string) bool {
		t.mu.Lock()
		found, known := t.devices[path]
		t.mu.Unlock()
		if !known {
			space, err := spaceAt(path)
			if err != nil {
				return true
			}
			found = space.Device
			t.mu.Lock()
			t.devices[path] = found
			t.mu.Unlock()
		}
		return found != device
	}
	c := t.contents()
	c.Journal = slices.DeleteFunc(slices.Clone(c.Journal), elsewhere)
	c.Buckets = slices.DeleteFunc(slices.Clone(c.Buckets), func(b Bucket) bool { return !b.onDisk() || elsewhere(b.Location) })
	return c
}

// tight returns the tenant's volumes that cannot take so many bytes without a thought.
func (t *Tenant) tight(ctx context.Context, wanted int64) (found volumes) {
	c := t.contents()
	t.bound.Store(c.bound())
	paths := slices.Clone(c.Journal)
	for _, b := range c.Buckets {
		if b.onDisk() {
			paths = append(paths, b.Location)
		}
	}
	devices, pathOn := map[string]uint64{}, map[uint64]string{}
	for _, path := range slices.Backward(paths) {
		if space, err := spaceAt(path); err == nil { // a write will meet the cause, and name it better
			devices[path], pathOn[space.Device] = space.Device, path
		}
	}
	t.mu.Lock()
	t.devices = devices
	t.mu.Unlock()
	for _, path := range pathOn {
		if v := measure(ctx, path, wanted, t); v != nil && !v.ample {
			found = append(found, v)
		}
	}
	return found
}
