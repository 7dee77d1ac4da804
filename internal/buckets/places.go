package buckets

import (
	"context"
	"errors"

	"github.com/ringshard/ringshard/internal/format/manifest"
	"github.com/ringshard/ringshard/internal/placement"
)

// Site returns where the store lies.
func (config Config) Site() placement.Site {
	return placement.Site{Places: config.Places, Logger: config.Logger, Search: config.Search, Owner: config.Owner}
}

// FindMoved returns m with the folders in which its buckets are now, or m itself if none has moved.
func (config Config) FindMoved(ctx context.Context, m *manifest.Manifest) *manifest.Manifest {
	return config.Site().FindMoved(m, config.recognizer(ctx, m))
}

// CheckCopy refuses to write to a copy of a store, unless it has copies of all of the buckets too.
func (config Config) CheckCopy(ctx context.Context, m *manifest.Manifest) error {
	if config.ReadOnly {
		return nil
	}
	return config.Site().CheckCopy(m, config.recognizer(ctx, m))
}

func (config Config) recognizer(ctx context.Context, m *manifest.Manifest) placement.Recognizer {
	return func(entry manifest.Bucket) bool {
		b, err := config.openBucket(ctx, m, entry, true)
		if err != nil {
			return true // it may need recovery or salvage, and whoever opens it checks it
		}
		return errors.Join(Check(m, b, entry), b.Close()) == nil
	}
}
