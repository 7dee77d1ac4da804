package backend

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
)

// A Driver makes the backends of one engine. A location is a path in a folder
// that exists or, for a [Server], a URL.
type Driver interface {
	// Create makes an empty backend, whole or not at all. It returns
	// [ErrExist] if there is one.
	Create(ctx context.Context, location string, c Config) (Backend, error)
	// Open never creates. It returns [ErrNotExist] if nothing is there, and
	// [ErrCorrupt] if what is there is not a whole backend.
	Open(ctx context.Context, location string, c Config) (Backend, error)
	// Remove destroys a closed backend, if there is one.
	Remove(ctx context.Context, location string) error
}

// Config says how to open a backend.
type Config struct {
	// ReadOnly makes Apply return [ErrReadOnly], and changes no stored byte.
	ReadOnly bool
	// Salvage, with ReadOnly, opens what can be opened of a damaged backend.
	Salvage bool
	// Memory is the backend's share of the memory budget, in bytes. An engine
	// may have a floor.
	Memory int64
	// Intact, if set, reports whether a record matches its checksum. An engine
	// whose search a damaged key can mislead uses it on the records next to
	// those asked for: if one fails, Get returns [ErrCorrupt] instead of
	// [ErrNotFound], and Scan visits it although it is outside the range.
	Intact func(key, value []byte) bool
}

var registry = struct {
	sync.RWMutex
	drivers map[string]Driver
}{drivers: map[string]Driver{}}

// Register makes an engine available by name, replacing any of that name.
func Register(name string, d Driver) {
	registry.Lock()
	defer registry.Unlock()
	registry.drivers[name] = d
}

// Lookup returns the driver of a registered engine.
func Lookup(name string) (Driver, error) {
	registry.RLock()
	defer registry.RUnlock()
	if d, ok := registry.drivers[name]; ok {
		return d, nil
	}
	return nil, fmt.Errorf("unknown engine %q: use one of %s, or link another with import _ %q", name,
		strings.Join(slices.Sorted(maps.Keys(registry.drivers)), ", "), "github.com/ringshard/ringshard/backend/ENGINE")
}
